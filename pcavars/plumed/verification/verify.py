"""`verify`: does the user's own PLUMED give the offline numbers, and forces that are their gradient?"""

from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from pcavars.cv.loading import INPUT_FILE, load_source, source_file
from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import projector_of, scalar_names
from pcavars.cv.reference.feature_lines import asked_arguments
from pcavars.cv.reference.versions import NEW, version_family
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.io.formats.language.plumed_input import action_of, is_defined, label_of, read_statements, require_atoms
from pcavars.io.formats.text import read_text
from pcavars.io.trajectory.sources import ReadOptions
from pcavars.plumed.inputs.compose import InputSettings, write_inputs
from pcavars.plumed.verification.kernel import KernelRun, MissingChargesError, run_kernel
from pcavars.plumed.verification.quieting import quiet_statements
from pcavars.plumed.verification.samples import sample_system
from pcavars.support.aliases import Data, Floats, Mask, PathLike
from pcavars.support.errors import PcavarsError, listing, require_positive, warn
from pcavars.support.limits import require_counts

_NEEDS_CHARGES = (
    "It needs charges from the engine, and stops in one that passes none, such as ASE by default. The input from "
    "'pcavars plumed --action stock' needs none."
)
_STRANGE = 6
_LEAST_RESIDUAL = 3e-3  # nm, or the like: differences with steps of 1e-5 cannot judge a smaller one
_KINK = 0.01  # a residual below this share of the whole distance counts as zero


@dataclass(frozen=True)
class Verification:
    """The largest relative errors that `verify` found, by label. An error is NaN where PLUMED gave NaN.

    Attributes:
        input: The input that was run.
        frames: How many frames were tested.
        tolerance: The largest error that passes.
        values: PLUMED's values against the offline ones.
        forces: PLUMED's forces against central differences. The label "together" is one bias on all CVs at once.
        virial: The same for the virial.
        needs_charges: Whether this kernel runs the input only in an engine that passes charges.
    """

    input: str
    frames: int
    tolerance: float
    values: dict[str, float]
    forces: dict[str, float]
    virial: dict[str, float]
    needs_charges: bool = False

    @property
    def ok(self) -> bool:
        """Whether every error is within the tolerance."""
        return all(
            error <= self.tolerance for errors in (self.values, self.forces, self.virial) for error in errors.values()
        )

    def to_dict(self) -> dict[str, Any]:
        """What ``pcavars verify --json`` prints."""
        return {**asdict(self), "ok": self.ok}

    def __str__(self) -> str:
        lines = [f"{self.input} in PLUMED, {self.frames} frames, largest relative error"]
        lines.append(f"{'':12}{'value':>10}{'force':>10}{'virial':>10}")
        for label in self.forces:
            errors = [table.get(label) for table in (self.values, self.forces, self.virial)]
            cells = "".join(f"{'':10}" if error is None else f"{error:10.1e}" for error in errors)
            sound = all(error is None or error <= self.tolerance for error in errors)
            lines.append(f"{label:12}{cells}{'' if sound else '  MISMATCH'}")
        lines.append(_NEEDS_CHARGES if self.needs_charges else "It needs no charges from the engine.")
        if self.ok:
            return "\n".join(
                [*lines, f"OK: PLUMED gives the offline values and exact forces, within {self.tolerance:g}."]
            )
        advice = "'pcavars check' on the reference file may tell why; 'pcavars plumed --action python' is always exact."
        if max(self.values.values()) > 0.1:
            advice = f"Was the input written for another model, or before a rebuild? If not: {advice}"
        return "\n".join([*lines, f"FAILED: an error exceeds {self.tolerance:g}. {advice}"])


def verify(
    source: PathLike,
    trajectory: Data,
    *,
    input: PathLike | None = None,
    frames: int = 5,
    tolerance: float = 1e-4,
    prefix: str = "",
    plumed_version: str = NEW,
    length_units: Literal["nm", "A"] | None = None,
    topology: Any = None,
    format: str | None = None,
) -> Verification:
    """Run an input in a real PLUMED kernel, and compare its values and forces with the offline ones.

    The kernel is the one that PLUMED_KERNEL names, or else the installed one.

    Args:
        source: A model folder, or a reference file.
        trajectory: The frames from which the test frames are taken.
        input: By default the folder's plumed.dat, or plain PCAVARS on a reference file. It must define the scores, the
            residual, and any arguments that the source uses.
        frames: How many frames to test, spread over the trajectory.
        tolerance: The largest relative error that passes.
        prefix: What stands before the labels in the input.
        plumed_version: It changes nothing, since the default input is the same for every version.
        length_units: As for `Model.project`.
        topology: As for `Model.project`.
        format: As for `Model.project`.
    """
    require_positive(frames=frames, tolerance=tolerance)
    require_counts(frames=frames)
    version_family(plumed_version)
    options = ReadOptions(length_units=length_units, topology=topology, format=format)
    file = source_file(source)
    variable = load_source(file)
    projector = projector_of(variable)
    if input is None and not isinstance(variable, Model):
        settings = InputSettings(prefix=prefix)
        name, folder, text = f"PCAVARS on {file}", file.parent, write_inputs(variable, file, settings).texts[0]
    else:
        path = Path(input or file.with_name(INPUT_FILE))
        name, folder, text = str(path), path.parent, "\n".join(read_text(path).lines)
    statements = list(read_statements(text.splitlines(), folder))
    labels = [prefix + label for label in (*scalar_names(variable), "residual")]
    arguments = asked_arguments(variable, prefix)
    for label in arguments:
        if not is_defined(label, map(label_of, statements)):
            raise PcavarsError(
                f"{name} does not define the argument {label}. Write a whole input with 'pcavars plumed --include', "
                "and pass it as --input"
            )
    used = list(quiet_statements(statements, labels))
    quiet = "\n".join(used)
    positions, boxes, chosen = sample_system(trajectory, projector.selection, frames, options)
    require_atoms(used, name, positions.shape[1])
    if any(action_of(line).startswith("OPES") for line in statements):  # a module that this kernel may lack
        probe = f"{quiet}\nOPES_METAD ARG={labels[0]} PACE=500 BARRIER=50 SIGMA=1"
        run_kernel(probe, folder, positions[:1], None, labels)

    mixing = np.vstack([np.eye(len(labels)), 1 + np.arange(len(labels)) / 2])  # each label alone, then all together
    pulls = [{label: slope for label, slope in zip(labels, row, strict=True) if slope} for row in mixing.tolist()]
    kernel = partial(run_kernel, quiet, folder, positions, boxes)
    try:
        applied, needs_charges = kernel([*labels, *arguments], pulls, charges=False), False
    except MissingChargesError:
        applied, needs_charges = kernel([*labels, *arguments], pulls), True
    chosen = chosen._replace(arguments=applied.values[:, len(labels) :], periods=applied.periods[len(labels) :])
    offline = projector.derivatives(chosen)
    if isinstance(variable, Model) and arguments:
        _warn_of_strange_columns(variable, projector.offsets(chosen))
    wanted, distances = np.nan_to_num(offline.values), np.sqrt(projector.offsets(chosen) ** 2 @ projector.metric)
    spreads = np.sqrt(np.abs(variable.score_variances)) if isinstance(variable, Model) else np.zeros(len(labels) - 1)
    value_errors = _value_errors(applied.values[:, : len(labels)], wanted, spreads, distances.max())

    expected = np.zeros_like(applied.gradients)
    expected[:, :, projector.selection.table["index"]] = np.einsum("pk,tkni->ptni", mixing, offline.atoms)
    directions = _telling_directions(applied.gradients, expected)
    # The residual has a kink at zero, where differences say nothing.
    smooth = (mixing[:, -1:] == 0) | ~(offline.values[:, -1] <= np.maximum(_KINK * distances, _LEAST_RESIDUAL))
    errors = value_errors, *_force_errors(applied, kernel(labels, directions=directions), directions, mixing, smooth)
    values, forces, virial = [dict(zip([*labels, "together"], column.tolist(), strict=False)) for column in errors]
    return Verification(name, len(positions), tolerance, values, forces, virial, needs_charges)


def _warn_of_strange_columns(model: Model, offsets: Floats) -> None:
    """The offline values come from PLUMED's own arguments, so a wrong definition or unit would otherwise pass."""
    if not model.feature_variances.size or isinstance(model.space, Coordinates):
        return
    is_far = np.abs(offsets).min(axis=0) > _STRANGE * np.sqrt(model.feature_variances)
    if is_far.any():
        warn(
            f"in this input {listing(np.array(model.space.descriptions)[is_far])} lie over {_STRANGE} standard "
            "deviations from the training data. Are their definitions and the UNITS those of the training run?"
        )


def _value_errors(found: Floats, wanted: Floats, spreads: Floats, distance: float) -> Floats:
    """(K,) relative to each score's size. PLUMED gets the residual as a difference of squares, and is judged so."""
    scales = np.fmax(np.abs(wanted).max(axis=0), np.append(spreads, 0.2 * distance))
    scales = np.maximum(scales, 1e-3 * scales.max() + 1e-30)
    errors = np.abs(found - wanted) / scales
    errors[:, -1] *= np.minimum(np.abs(found[:, -1] + wanted[:, -1]) / (2 * scales[-1]), 1)
    return errors.max(axis=0)


def _telling_directions(gradients: Floats, expected: Floats) -> Floats:
    """Unit vectors (T, Q, n, 3): along each force, along its departure from the offline gradient, and at random."""
    gradients = np.nan_to_num(gradients)
    touched = (gradients != 0).any(axis=(0, 1, 3))[:, None]
    random = np.random.default_rng(0).standard_normal((2, *gradients.shape[1:])) * touched
    directions = np.concatenate([gradients, gradients - expected, random]).swapaxes(0, 1)
    return directions / np.maximum(np.linalg.norm(directions, axis=(2, 3), keepdims=True), 1e-300)


def _force_errors(
    applied: KernelRun, differences: KernelRun, directions: Floats, mixing: Floats, smooth: Mask
) -> tuple[Floats, Floats]:
    """(P,) errors of the forces and of the virial, over the frames that are `smooth` (P, T)."""
    measured = np.einsum("ptni,tqni->ptq", applied.gradients, directions)
    # Only the residual can be NaN, and it must not spoil the pulls that leave it out.
    slopes, strains = (
        np.array([array[..., row != 0] @ row[row != 0] for row in mixing])
        for array in (differences.slopes, differences.strain_slopes)
    )
    sizes = np.linalg.norm(applied.gradients, axis=(2, 3)).max(axis=1)
    sizes = np.maximum(sizes, 1e-3 * np.nanmax(sizes, initial=1e-30))
    force_errors = _largest(measured - slopes, smooth) / sizes
    # A box derivative can vanish by symmetry, so it is judged against at least the force times a bond's length.
    virial_sizes = np.maximum(_largest(strains, smooth), 0.1 * sizes)
    return force_errors, _largest(applied.box_derivatives + strains, smooth) / virial_sizes


def _largest(array: Floats, smooth: Mask) -> Floats:
    return np.where(smooth, np.abs(array).reshape(*smooth.shape, -1).max(axis=2), 0.0).max(axis=1)
