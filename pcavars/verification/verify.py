"""`verify`: does the user's own PLUMED give the offline numbers, and forces that are their gradient?"""

import re
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from pcavars.formats.plumed_input import BIAS_OR_OUTPUT, action_of, read_statements
from pcavars.formats.text import read_text
from pcavars.inputs.compose import InputSettings, write_inputs
from pcavars.inputs.feature_lines import argument_labels
from pcavars.loading import INPUT_FILE, load_source, source_file
from pcavars.model.model import Model
from pcavars.model.variable import projector_of, scalar_names
from pcavars.reference.reference import meaning_of
from pcavars.reference.versions import NEW, version_family
from pcavars.support.aliases import Data, Floats, Mask, PathLike
from pcavars.support.errors import PcavarsError, require_positive
from pcavars.trajectory.samples import sample_system
from pcavars.verification.kernel import KernelRun, run_kernel

_KINK = 0.01  # a residual below this share of the whole distance counts as zero


@dataclass(frozen=True)
class Verification:
    """Largest relative errors for each label: `values` against offline, `forces` and `virial` against differences.

    The label "together" is one bias on all the variables at once. An error is NaN where PLUMED gave NaN.
    """

    input: str
    frames: int
    tolerance: float
    values: dict[str, float]
    forces: dict[str, float]
    virial: dict[str, float]

    @property
    def ok(self) -> bool:
        return all(
            error <= self.tolerance for errors in (self.values, self.forces, self.virial) for error in errors.values()
        )

    def to_dict(self) -> dict[str, Any]:
        return {**asdict(self), "ok": self.ok}

    def __str__(self) -> str:
        lines = [f"{self.input} in PLUMED, {self.frames} frames, largest relative error"]
        lines.append(f"{'':12}{'value':>10}{'force':>10}{'virial':>10}")
        for label in self.forces:
            errors = [table.get(label) for table in (self.values, self.forces, self.virial)]
            cells = "".join(f"{'':10}" if error is None else f"{error:10.1e}" for error in errors)
            sound = all(error is None or error <= self.tolerance for error in errors)
            lines.append(f"{label:12}{cells}{'' if sound else '  MISMATCH'}")
        if self.ok:
            return "\n".join(
                [*lines, f"OK: PLUMED gives the offline values and exact forces, within {self.tolerance:g}."]
            )
        advice = "'pcavars check' on the reference file may tell why; 'pcavars plumed --action python' is always exact."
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
) -> Verification:
    """Run an input in the kernel that PLUMED_KERNEL names, or else the installed one, on `frames` spread-out frames.

    source: a model folder, or a reference file.
    input: by default the folder's plumed.dat, or plain PCAVARS for `plumed_version` on a reference file. It must
        define pc1, ... and residual, after `prefix`, and any arguments that the source uses.
    """
    require_positive(frames=frames, tolerance=tolerance)
    file = source_file(source)
    variable = load_source(file)
    projector = projector_of(variable)
    if input is None and not isinstance(variable, Model):
        settings = InputSettings(version=version_family(plumed_version), prefix=prefix)
        name, folder, text = f"PCAVARS on {file}", file.parent, write_inputs(variable, file, settings).texts[0]
    else:
        path = Path(input or file.with_name(INPUT_FILE))
        name, folder, text = str(path), path.parent, "\n".join(read_text(path).lines)
    statements = list(read_statements(text.splitlines(), folder))
    quiet = "\n".join(line for line in statements if not BIAS_OR_OUTPUT.fullmatch(action_of(line)))
    labels = [prefix + label for label in (*scalar_names(variable), "residual")]
    keys = projector.argument_names if isinstance(variable, Model) else meaning_of(variable).argument_keys
    arguments = argument_labels(keys, prefix)
    for label in arguments:
        action = re.escape(label.partition(".")[0])
        if not re.search(rf"(^|\s){action}:|LABEL={action}\b", quiet):
            raise PcavarsError(
                f"{name} does not define the argument {label}. Add its definition, or pass a whole input as --input"
            )
    positions, boxes, chosen = sample_system(trajectory, projector.selection, frames, length_units)
    kernel = partial(run_kernel, quiet, folder, positions, boxes)
    if any(action_of(line).startswith("OPES") for line in statements):  # a module that this kernel may lack
        run_kernel(
            f"{quiet}\nOPES_METAD ARG={labels[0]} PACE=500 BARRIER=50 SIGMA=1", folder, positions[:1], None, labels
        )

    mixing = np.vstack([np.eye(len(labels)), 1 + np.arange(len(labels)) / 2])  # each label alone, then all together
    pulls = [{label: slope for label, slope in zip(labels, row, strict=True) if slope} for row in mixing.tolist()]
    applied = kernel([*labels, *arguments], pulls)
    chosen = chosen._replace(arguments=applied.values[:, len(labels) :], periods=applied.periods[len(labels) :])
    offline = projector.derivatives(chosen)
    wanted, distances = np.nan_to_num(offline.values), np.sqrt(projector.offsets(chosen) ** 2 @ projector.metric)
    spreads = np.sqrt(np.abs(variable.score_variances)) if isinstance(variable, Model) else np.zeros(len(labels) - 1)
    value_errors = _value_errors(applied.values[:, : len(labels)], wanted, spreads, distances.max())

    expected = np.zeros_like(applied.gradients)
    expected[:, :, projector.selection.table["index"]] = np.einsum("pk,tkni->ptni", mixing, offline.atoms)
    directions = _telling_directions(applied.gradients, expected)
    # The residual has a kink at zero, where differences say nothing.
    smooth = (mixing[:, -1:] == 0) | ~(offline.values[:, -1] <= _KINK * distances)
    errors = value_errors, *_force_errors(applied, kernel(labels, directions=directions), directions, mixing, smooth)
    tables = [dict(zip([*labels, "together"], column.tolist(), strict=False)) for column in errors]
    return Verification(name, len(positions), tolerance, *tables)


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
