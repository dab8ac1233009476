"""`verify`: does the user's own PLUMED give the offline numbers, and forces that are their gradient?"""

import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from pcavars.aliases import Data, Floats, PathLike
from pcavars.errors import PcavarsError, require_positive
from pcavars.formats.text import read_text
from pcavars.model import Model
from pcavars.plumed.feature_lines import argument_labels
from pcavars.plumed.folder import INPUT_FILE, load_source, source_file
from pcavars.plumed.inputs import InputSettings, write_inputs
from pcavars.plumed.kernel import run_kernel
from pcavars.plumed.python_lines import scalar_names
from pcavars.plumed.versions import NEW, version_family
from pcavars.trajectory.samples import sample_system

# Actions that push atoms or write files. They are left out while each variable's own force is measured.
_BIAS_OR_OUTPUT = re.compile(
    r"(PB)?METAD|OPES_\w+|ECV_\w+|(MOVING)?RESTRAINT|(UPPER|LOWER)_WALLS|BIASVALUE|ABMD|EXTERNAL|EXTENDED_LAGRANGIAN"
    r"|MAXENT|EDS|REWEIGHT_\w+|PRINT|DUMP\w+|FLUSH|COMMITTOR|RESTART|UPDATE_IF"
)
_MOST_INCLUDES = 100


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
    projector = variable._projector
    if input is None and not isinstance(variable, Model):
        settings = InputSettings(version=version_family(plumed_version), prefix=prefix)
        name, folder, text = f"PCAVARS on {file}", file.parent, write_inputs(variable, file, settings).texts[0]
    else:
        path = Path(input or file.with_name(INPUT_FILE))
        name, folder, text = str(path), path.parent, "\n".join(read_text(path).lines)
    statements = list(_statements(text.splitlines(), folder))
    quiet = "\n".join(line for line in statements if not _BIAS_OR_OUTPUT.fullmatch(_action(line)))
    labels = [prefix + label for label in (*scalar_names(variable), "residual")]
    arguments = argument_labels(
        projector.argument_names if isinstance(variable, Model) else variable._meaning.argument_keys, prefix
    )
    for label in arguments:
        if not re.search(
            rf"(^|\s){re.escape(label.partition('.')[0])}:|LABEL={re.escape(label.partition('.')[0])}\b", quiet
        ):
            raise PcavarsError(
                f"{name} does not define the argument {label}. Add its definition, or pass a whole input as --input"
            )
    positions, boxes, chosen = sample_system(trajectory, projector.selection, frames, length_units)

    pulls = {label: {label: 1.0} for label in labels}
    pulls["together"] = {label: 1.0 + n / 2 for n, label in enumerate(labels)}
    mixing = np.array([[pull.get(label, 0.0) for label in labels] for pull in pulls.values()])
    applied = run_kernel(quiet, folder, positions, boxes, [*labels, *arguments], list(pulls.values()))
    values, argument_values = applied.values[:, : len(labels)], applied.values[:, len(labels) :]
    chosen = chosen._replace(arguments=argument_values, periods=applied.periods[len(labels) :])
    offline = projector.derivatives(chosen)

    # Where a force differs from the offline gradient, the difference is the direction that shows it best.
    expected = np.zeros_like(applied.gradients)
    expected[:, :, projector.selection.table["index"]] = np.einsum("pk,tkni->ptni", mixing, offline.atoms)
    touched = (np.nan_to_num(applied.gradients) != 0).any(axis=(0, 1, 3))[:, None]
    random = np.random.default_rng(0).standard_normal((2, *positions.shape)) * touched
    directions = np.nan_to_num(np.concatenate([applied.gradients, applied.gradients - expected, random])).swapaxes(0, 1)
    directions /= np.maximum(np.linalg.norm(directions, axis=(2, 3), keepdims=True), 1e-300)
    differences = run_kernel(quiet, folder, positions, boxes, labels, directions=directions)
    if any(_action(line).startswith("OPES") for line in statements):  # a module that this kernel may lack
        run_kernel(
            f"{quiet}\nOPES_METAD ARG={labels[0]} PACE=500 BARRIER=50 SIGMA=1", folder, positions[:1], None, labels
        )

    measured = np.einsum("ptni,tqni->ptq", applied.gradients, directions)
    sizes = np.linalg.norm(applied.gradients, axis=(2, 3)).max(axis=1)
    sizes = np.maximum(sizes, 1e-3 * np.nanmax(sizes, initial=1e-30))
    force_errors = np.abs(measured - np.einsum("pk,tqk->ptq", mixing, differences.slopes)).max(axis=(1, 2)) / sizes
    strains = np.einsum("pk,tabk->ptab", mixing, differences.strain_slopes)
    # A box derivative can vanish by symmetry, so it is judged against at least the force times a bond's length.
    virial_errors = _largest(applied.box_derivatives + strains) / np.maximum(_largest(strains), 0.1 * sizes)
    wanted = np.nan_to_num(offline.values)
    scales = np.abs(wanted).max(axis=0)
    if isinstance(variable, Model):
        scales = np.fmax(scales, np.append(np.sqrt(np.abs(variable.score_variances)), 0))
    value_errors = np.abs(values - wanted).max(axis=0) / np.maximum(scales, 1e-3 * scales.max() + 1e-30)
    tables = [dict(zip(pulls, errors.tolist(), strict=False)) for errors in (value_errors, force_errors, virial_errors)]
    return Verification(name, len(positions), tolerance, *tables)


def _largest(tensors: Floats) -> Floats:
    return np.abs(tensors).max(axis=(1, 2, 3))


def _statements(lines: list[str], folder: Path, depth: int = 0) -> Iterator[str]:
    """One action a line: without comments, with '...' blocks joined and INCLUDE files put in place."""
    block: list[str] | None = None
    for line in lines:
        words = line.partition("#")[0].split()
        if block is not None:
            if words[:1] != ["..."]:
                block += words
                continue
            words, block = block, None
        elif words[-1:] == ["..."]:
            block = words[:-1]
            continue
        statement = " ".join(words)
        if _action(statement) == "ENDPLUMED":
            return
        if _action(statement) == "INCLUDE" and (included := re.search(r"FILE=(\S+)", statement)):
            if depth == _MOST_INCLUDES:
                raise PcavarsError(f"{included[1]} includes itself")
            yield from _statements(read_text(folder / included[1]).lines, folder, depth + 1)
        elif words:
            yield statement


def _action(statement: str) -> str:
    return next((word.upper() for word in statement.split()[:2] if not word.endswith(":")), "")
