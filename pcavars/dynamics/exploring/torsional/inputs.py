"""The PLUMED inputs of the rounds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcavars.cv.model.model import Model
from pcavars.dynamics.exploring.torsional.choice import Torsions
from pcavars.dynamics.exploring.torsional.learning import BiasTarget, LearntBiases
from pcavars.io.formats.language.script import Script
from pcavars.plumed.actions.native import add_model
from pcavars.plumed.biases import lines
from pcavars.plumed.inputs.compose import flush_lines
from pcavars.support.aliases import Floats
from pcavars.support.units import BOLTZMANN

# The hills of a cover.
_COVER_PACE = 0.2  # ps between them
_COVER_SIGMA = 0.35  # radians
_COVER_HEIGHT = 0.8  # kT
_COVER_BIAS_FACTOR = 20
# The hills or kernels of a learnt round.
_PACE = 0.5  # ps between them
_HEIGHT = 0.5  # kT
_TORSION_SIGMA = 0.2  # radians
_COMPONENT_SIGMA = 0.25  # a component's variance is 1
_NARROWEST_SIGMA = 0.07  # radians of any torsion, for a bias on components
# The grids of metadynamics.
_TORSION_BINS = 120
_COMPONENT_SPACING = 0.3  # in widths of a hill
_COMPONENT_MARGIN = 0.1  # beyond all that a component can reach


class BiasingSettings(NamedTuple):
    """How the rounds bias and print.

    Attributes:
        method: "opes" or "metad", for the learnt rounds.
        temperature: The temperature in K.
        dt: The time step in ps.
        stride: The number of steps between printed rows.
        sigma: The user's width of the bias on the tICA components, if any.
        barrier: The user's BARRIER of OPES on the torsions in kJ/mol, if any.
    """

    method: str
    temperature: float
    dt: float
    stride: int
    sigma: float | None
    barrier: float | None

    @property
    def thermal_energy(self) -> float:
        """The thermal energy kT in kJ/mol."""
        return BOLTZMANN * self.temperature

    def gaussians(self, labels: Sequence[str], sigma: float, pace: float) -> lines.Gaussians:
        """Describe Gaussians of the one width `sigma` on these variables, which are laid every `pace` ps."""
        pace_in_steps = max(round(pace / self.dt), 1)
        return lines.Gaussians(labels, [sigma] * len(labels), pace_in_steps, self.temperature)

    def tempering(self, height: float, bias_factor: float) -> lines.Tempering:
        """Describe well-tempered hills of this `height` in kT, with the few digits that such a choice has."""
        return lines.Tempering(_rounded(height * self.thermal_energy, 4), _rounded(bias_factor, 3))


def cover_input(torsions: Torsions, biasing: BiasingSettings) -> str:
    """Return the PLUMED input of a cover: parallel-bias metadynamics on all torsions."""
    script = _script_of_torsions(torsions)
    script.comment("Parallel-bias metadynamics turns each torsion in turn. This round finds wells, not populations.")
    hills = biasing.gaussians(torsions.labels, _COVER_SIGMA, _COVER_PACE)
    tempering = biasing.tempering(_COVER_HEIGHT, _COVER_BIAS_FACTOR)
    grid = lines.angle_grid_words(len(torsions.labels), _TORSION_BINS)
    label = script.action("cover", lines.pbmetad_line(script, hills, tempering, [grid]))
    return _text_with_print(script, [*torsions.labels, f"{label}.bias"], biasing.stride)


def learnt_input(torsions: Torsions, learnt: LearntBiases, biasing: BiasingSettings) -> str:
    """Return the PLUMED input of a learnt round: one bias on the tICA components, and one on each slow torsion."""
    model = learnt.tica.model
    script = _script_of_torsions(torsions)
    add_model(script, model, "stock")
    printed = [*torsions.labels, *model.labels]
    script.comment("A low bias on the slowest components, for the motions that several torsions make together.")
    printed += _add_component_bias(script, learnt.components, model, biasing)
    if learnt.torsions:
        script.comment("A bias of its own on each torsion with several wells, which takes it over its barrier.")
    for target in learnt.torsions:
        printed += _add_torsion_bias(script, target, biasing)
    return _text_with_print(script, printed, biasing.stride)


def _script_of_torsions(torsions: Torsions) -> Script:
    """Return a new PLUMED input with a TORSION action for each of the torsions."""
    script = Script()
    script.comment("Written by pcavars explore, for PLUMED 2.8 or later.")
    for atoms, label, name in zip(torsions.atoms, torsions.labels, torsions.names, strict=True):
        serials = ",".join(map(str, atoms + 1))
        script.action(label, f"TORSION ATOMS={serials}", name)
    return script


def _add_component_bias(script: Script, target: BiasTarget, model: Model, biasing: BiasingSettings) -> list[str]:
    """Add the bias on the components of a tICA model to the script, and return its values to print."""
    sigma = biasing.sigma
    if sigma is None:
        # A component that was learnt from few frames can be so steep that the usual width would blow up a step.
        sigma = max(_COMPONENT_SIGMA, _NARROWEST_SIGMA * _steepest_slopes(model).max())
    gaussians = biasing.gaussians(target.labels, sigma, _PACE)
    if biasing.method == "opes":
        return _add_opes(script, "slow", gaussians, target.barrier * biasing.thermal_energy)
    ranges = _component_ranges(model)
    bins = np.ceil(np.ptp(ranges, axis=1) / (_COMPONENT_SPACING * sigma)).astype(int).tolist()
    tempering = biasing.tempering(_HEIGHT, bias_factor=target.barrier / 2)
    return _add_metadynamics(script, "slow", gaussians, tempering, lines.grid_words(ranges, bins))


def _add_torsion_bias(script: Script, target: BiasTarget, biasing: BiasingSettings) -> list[str]:
    """Add the bias on one torsion to the script, and return its values to print."""
    name = f"on_{target.labels[0]}"
    gaussians = biasing.gaussians(target.labels, _TORSION_SIGMA, _PACE)
    if biasing.method == "opes":
        barrier = biasing.barrier
        if barrier is None:
            barrier = target.barrier * biasing.thermal_energy
        return _add_opes(script, name, gaussians, barrier)
    tempering = biasing.tempering(_HEIGHT, bias_factor=target.barrier / 2)
    return _add_metadynamics(script, name, gaussians, tempering, lines.angle_grid_words(1, _TORSION_BINS))


def _add_opes(script: Script, name: str, kernels: lines.Gaussians, barrier: float) -> list[str]:
    """Add OPES_METAD with this `barrier` in kJ/mol to the script, labelled `name`, and return its values to print."""
    label = script.action(name, lines.opes_line(script, kernels, _rounded(barrier, 3), f"KERNELS.{name}"))
    return [f"{label}.bias"]


def _add_metadynamics(
    script: Script, name: str, hills: lines.Gaussians, tempering: lines.Tempering, grid: str
) -> list[str]:
    """Add METAD with these keywords of a `grid` to the script, labelled `name`, and return its values to print."""
    label = script.action(name, lines.metad_line(script, hills, tempering, f"HILLS.{name}", [grid], rct_stride=20))
    return [f"{label}.bias", f"{label}.rbias"]


def _steepest_slopes(model: Model) -> Floats:
    """Return (k, Q) the most that each of a model's k components changes with a radian of each of its Q torsions."""
    of_cosine_and_sine = model.components.reshape(model.n_components, -1, 2)
    return np.linalg.norm(of_cosine_and_sine, axis=2)


def _component_ranges(model: Model) -> Floats:
    """Return the lowest and highest value (k, 2) that each component of a model of torsions can reach, with a margin.

    Sums of sines and cosines are bounded, so a grid over these ranges needs no walls.
    """
    reach = _steepest_slopes(model).sum(axis=1) + _COMPONENT_MARGIN
    offsets = model.components @ model.origin
    return np.column_stack([-reach, reach]) - offsets[:, None]


def _rounded(value: float, digits: int) -> float:
    """Round a value to so many significant digits."""
    return float(f"{value:.{digits}g}")


def _text_with_print(script: Script, printed: Sequence[str], stride: int) -> str:
    """Return the text of the script, ending with lines that print these values to COLVAR every `stride` steps."""
    print_line = f"PRINT ARG={','.join(printed)} STRIDE={stride} FILE=COLVAR"
    return "\n".join([*script.lines, "", print_line, *flush_lines(script.lines, stride), ""])
