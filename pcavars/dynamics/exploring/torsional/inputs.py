"""The PLUMED inputs of the rounds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcavars.cv.model.model import Model
from pcavars.dynamics.exploring.torsional.choice import Torsions
from pcavars.dynamics.exploring.torsional.learning import Learnt, Target
from pcavars.io.formats.language.script import Script
from pcavars.plumed.actions.native import add_model
from pcavars.plumed.biases import lines
from pcavars.plumed.inputs.compose import flush_lines
from pcavars.support.aliases import Floats
from pcavars.support.units import BOLTZMANN

_COVER_PACE, _PACE = 0.2, 0.5  # ps between hills or kernels
_COVER_SIGMA, _TORSION_SIGMA, _NARROWEST = 0.35, 0.2, 0.07  # radians
_COVER_HEIGHT, _HEIGHT = 0.8, 0.5  # kT
_COVER_FACTOR = 20
_COMPONENT_SIGMA = 0.25  # a component's variance is 1
_SPACING = 0.3  # of a grid, in widths of a hill
_BINS = 120  # of a torsion's grid


class Biasing(NamedTuple):
    """The `method` is "opes" or "metad". `dt` is in ps, and `stride` in steps. `barrier`, of torsions, is in kJ/mol."""

    method: str
    temperature: float
    dt: float
    stride: int
    sigma: float | None
    barrier: float | None

    @property
    def thermal_energy(self) -> float:
        return BOLTZMANN * self.temperature

    def gaussians(self, labels: Sequence[str], sigma: float, pace: float) -> lines.Gaussians:
        """Describe Gaussians of one width on these variables, which are laid every `pace` ps."""
        return lines.Gaussians(labels, [sigma] * len(labels), max(round(pace / self.dt), 1), self.temperature)

    def tempering(self, height: float, bias_factor: float) -> lines.Tempering:
        """Describe hills of this `height` in kT, with the few digits that such a choice has."""
        return lines.Tempering(_rounded(height * self.thermal_energy, 4), _rounded(bias_factor, 3))


def cover_input(torsions: Torsions, biasing: Biasing) -> str:
    script, count = _with_torsions(torsions), len(torsions.labels)
    script.comment("Parallel-bias metadynamics turns each torsion in turn. This round finds wells, not populations.")
    hills, tempering = (
        biasing.gaussians(torsions.labels, _COVER_SIGMA, _COVER_PACE),
        biasing.tempering(_COVER_HEIGHT, _COVER_FACTOR),
    )
    label = script.action("cover", lines.pbmetad_line(script, hills, tempering, [lines.angle_grid_words(count, _BINS)]))
    return _finished(script, [*torsions.labels, f"{label}.bias"], biasing)


def learnt_input(torsions: Torsions, learnt: Learnt, biasing: Biasing) -> str:
    script, model = _with_torsions(torsions), learnt.tica.model
    add_model(script, model, "stock")
    printed = [*torsions.labels, *model.labels]
    script.comment("A low bias on the slowest components, for the motions that several torsions make together.")
    # A component that was learnt from few frames can be so steep that the usual width would blow up a step.
    sigma = biasing.sigma or max(_COMPONENT_SIGMA, _NARROWEST * _amplitudes(model).max())
    printed += _add_bias(script, "slow", learnt.components, sigma, _ranges(model), biasing)
    if learnt.torsions:
        script.comment("A bias of its own on each torsion with several wells, which takes it over its barrier.")
    for target in learnt.torsions:
        printed += _add_bias(script, f"on_{target.labels[0]}", target, _TORSION_SIGMA, None, biasing)
    return _finished(script, printed, biasing)


def _with_torsions(torsions: Torsions) -> Script:
    script = Script()
    script.comment("Written by pcavars explore, for PLUMED 2.8 or later.")
    for atoms, label, name in zip(*torsions, strict=True):
        script.action(label, f"TORSION ATOMS={','.join(map(str, atoms + 1))}", name)
    return script


def _add_bias(
    script: Script, name: str, target: Target, sigma: float, ranges: Floats | None, biasing: Biasing
) -> list[str]:
    """Add a bias, and return the values to print. `ranges` (n, 2) are those of components; None for a torsion."""
    gaussians = biasing.gaussians(target.labels, sigma, _PACE)
    if biasing.method == "opes":
        barrier = target.barrier * biasing.thermal_energy
        if ranges is None and biasing.barrier:
            barrier = biasing.barrier
        return [
            script.action(name, lines.opes_line(script, gaussians, _rounded(barrier, 3), f"KERNELS.{name}")) + ".bias"
        ]
    if ranges is None:
        grid = lines.angle_grid_words(1, _BINS)
    else:
        grid = lines.grid_words(ranges, np.ceil(np.ptp(ranges, axis=1) / (_SPACING * sigma)).astype(int).tolist())
    tempering = biasing.tempering(_HEIGHT, target.barrier / 2)
    label = script.action(name, lines.metad_line(script, gaussians, tempering, f"HILLS.{name}", [grid], rct_stride=20))
    return [f"{label}.bias", f"{label}.rbias"]


def _amplitudes(model: Model) -> Floats:
    """(k, Q) the most that each component changes with a radian of each torsion."""
    return np.linalg.norm(model.components.reshape(model.n_components, -1, 2), axis=2)


def _ranges(model: Model) -> Floats:
    """(k, 2) all that sums of sines and cosines can reach, and a little more, so that no walls are needed."""
    reach = _amplitudes(model).sum(axis=1) + 0.1
    return np.column_stack([-reach, reach]) - (model.components @ model.origin)[:, None]


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _finished(script: Script, printed: Sequence[str], biasing: Biasing) -> str:
    output = f"PRINT ARG={','.join(printed)} STRIDE={biasing.stride} FILE=COLVAR"
    return "\n".join([*script.lines, "", output, *flush_lines(script.lines, biasing.stride), ""])
