"""`verify`: does the user's own PLUMED give the offline numbers, and forces that are their gradient?"""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from pcavars.cv.features.transfer import model_for_system
from pcavars.cv.loading import INPUT_FILE, load_source, source_file
from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import projector_of, scalar_names
from pcavars.cv.reference.feature_lines import asked_arguments
from pcavars.cv.reference.reference import Reference
from pcavars.cv.reference.versions import NEW, version_family
from pcavars.io.formats.language.plumed_input import action_of, is_defined, label_of, read_statements, require_atoms
from pcavars.io.formats.text import read_text
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.sources import ReadOptions, in_topology
from pcavars.plumed.inputs.compose import InputSettings, compose_inputs
from pcavars.plumed.verification import mismatch
from pcavars.plumed.verification.kernel import KernelRun, MissingChargesError, run_kernel
from pcavars.plumed.verification.quieting import quiet_statements
from pcavars.plumed.verification.samples import sample_system
from pcavars.support.aliases import Data, Floats, PathLike
from pcavars.support.callers import names_arguments
from pcavars.support.display import Displayed, TextTable
from pcavars.support.errors import PcavarsError, collected_warnings, listing, number_of, require_positive, warn
from pcavars.support.limits import require_counts

if TYPE_CHECKING:
    import pandas

_NEEDS_CHARGES = (
    "It needs charges from the engine, and stops in one that passes none, such as ASE by default. The input from "
    "'pcavars plumed --action stock' needs none."
)
_STRANGE_DEVIATIONS = 6  # an argument that stays this many standard deviations from its training mean gets a warning
_GROSS_ERROR = 0.1  # a larger error in a value suggests that the input is for another model
_QUANTITIES = ("value", "force", "virial")


@dataclass(frozen=True, repr=False)
class Verification(Displayed):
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
        errors = [*self.values.values(), *self.forces.values(), *self.virial.values()]
        return all(error <= self.tolerance for error in errors)

    def to_dict(self) -> dict[str, Any]:
        """Return what ``pcavars verify --json`` prints."""
        return {**asdict(self), "ok": self.ok}

    def to_pandas(self) -> "pandas.DataFrame":
        """Return the errors as a DataFrame, with a row for each label and the columns `value`, `force` and `virial`.

        The row "together" is a bias and has no value, so it has NaN in that column.
        """
        import pandas

        labels = pandas.Index(list(self.forces), name="label")
        rows = [self._errors_of(label) for label in self.forces]
        return pandas.DataFrame(rows, index=labels, columns=list(_QUANTITIES), dtype=float)

    def __str__(self) -> str:
        lines = [f"{self.input} in PLUMED, {self.frames} frames, largest relative error"]
        for label, value, force, virial, mark in self._table():
            line = f"{label:12}{value:>10}{force:>10}{virial:>10}"
            if mark:
                line += f"  {mark}"
            lines.append(line)
        return "\n".join([*lines, *self._notes()])

    def _headline(self) -> str:
        verdict = "OK" if self.ok else "FAILED"
        return f"{self.input}, {number_of(self.frames, 'frame')}, {verdict} at a tolerance of {self.tolerance:g}"

    def _table(self) -> TextTable:
        rows = [["", *_QUANTITIES, ""]]
        for label in self.forces:
            errors = self._errors_of(label)
            passes = all(error is None or error <= self.tolerance for error in errors)
            mark = "" if passes else "MISMATCH"
            rows.append([label, *map(_error_cell, errors), mark])
        return rows

    def _notes(self) -> list[str]:
        charges = _NEEDS_CHARGES if self.needs_charges else "It needs no charges from the engine."
        return [charges, self._verdict()]

    def _errors_of(self, label: str) -> list[float | None]:
        """Return the errors in one label's value, force and virial; None for what was not tested."""
        return [errors.get(label) for errors in (self.values, self.forces, self.virial)]

    def _verdict(self) -> str:
        """Return the sentences that say whether the input passed, and if not, where to look for the cause."""
        if self.ok:
            return f"OK: PLUMED gives the offline values and exact forces, within {self.tolerance:g}."
        advice = "'pcavars check' on the reference file may tell why; 'pcavars plumed --action python' is always exact."
        if max(self.values.values()) > _GROSS_ERROR:
            advice = f"Was the input written for another model, or before a rebuild? If not: {advice}"
        return f"FAILED: an error exceeds {self.tolerance:g}. {advice}"


def _error_cell(error: float | None) -> str:
    """Write a relative error for a table. None, for what was not tested, leaves the cell empty."""
    if error is None:
        return ""
    return f"{error:.1e}"


class _TestedInput(NamedTuple):
    """The PLUMED input that `verify` runs.

    Attributes:
        name: What messages call it.
        folder: Where the files lie that it reads.
        statements: Its actions, each on one line.
    """

    name: str
    folder: Path
    statements: list[str]


@names_arguments(unrelated=["frames"])  # a count here, and no choice of frames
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
        topology: The system of the frames, if it is not the model's own. An `input` is then tested as that system
            would run it, so it must have that system's atom numbers.
        format: As for `Model.project`.
    """
    require_positive(frames=frames, tolerance=tolerance)
    require_counts(frames=frames)
    version_family(plumed_version)
    file = source_file(source)
    variable = load_source(file)
    tested = _read_input(variable, file, input, prefix)
    if topology is not None and input is not None and isinstance(variable, Model):
        # PLUMED gets the frames as an engine would that simulates this other system.
        variable = model_for_system(variable, topology)
        topology = None
    elif topology is not None:
        _warn_of_other_numbers(variable, topology, tested)
    options = ReadOptions(length_units=length_units, topology=topology, format=format)
    labels = [prefix + label for label in (*scalar_names(variable), "residual")]
    arguments = asked_arguments(variable, prefix)
    _require_arguments(tested, arguments)

    quiet = quiet_statements(tested.statements, labels)
    text = "\n".join(quiet)
    positions, boxes, selected = sample_system(trajectory, projector_of(variable).selection, frames, options)
    require_atoms(quiet, tested.name, positions.shape[1])
    if any(action_of(statement).startswith("OPES") for statement in tested.statements):
        # This raises if the kernel lacks the module opes, which the input without its biases would not show.
        probe = f"{text}\nOPES_METAD ARG={labels[0]} PACE=500 BARRIER=50 SIGMA=1"
        run_kernel(probe, tested.folder, positions[:1], None, labels)

    run_input = partial(run_kernel, text, tested.folder, positions, boxes)
    pull_slopes = mismatch.pull_slopes(len(labels))
    pulls = [_as_pull(labels, slopes) for slopes in pull_slopes.tolist()]
    needs_charges = False
    try:
        pulled = run_input([*labels, *arguments], pulls, charges=False)
    except MissingChargesError:
        needs_charges = True
        pulled = run_input([*labels, *arguments], pulls)

    # Offline, the CV gets its arguments from PLUMED.
    selected = selected._replace(arguments=pulled.values[:, len(labels) :], periods=pulled.periods[len(labels) :])
    if isinstance(variable, Model) and arguments:
        _warn_of_strange_arguments(variable, selected)
    run_again = partial(run_input, labels)
    value_errors, force_errors, virial_errors = _measure_errors(variable, selected, pulled, pull_slopes, run_again)
    pull_labels = [*labels, "together"]
    return Verification(
        input=tested.name,
        frames=len(positions),
        tolerance=tolerance,
        values=dict(zip(labels, value_errors.tolist(), strict=True)),
        forces=dict(zip(pull_labels, force_errors.tolist(), strict=True)),
        virial=dict(zip(pull_labels, virial_errors.tolist(), strict=True)),
        needs_charges=needs_charges,
    )


def _read_input(variable: Model | Reference, file: Path, input: PathLike | None, prefix: str) -> _TestedInput:
    """Return the input to verify for the CV `variable`, which is stored in `file`.

    That is the user's `input`, if given. Otherwise it is the plumed.dat beside a model, or plain PCAVARS on a
    reference file, with `prefix` before its labels.
    """
    if input is None and not isinstance(variable, Model):
        name = f"PCAVARS on {file}"
        folder = file.parent
        text = compose_inputs(variable, file, InputSettings(prefix=prefix)).texts[0]
    else:
        path = Path(input or file.with_name(INPUT_FILE))
        name = str(path)
        folder = path.parent
        text = "\n".join(read_text(path).lines)
    return _TestedInput(name, folder, list(read_statements(text.splitlines(), folder)))


def _warn_of_other_numbers(variable: Model | Reference, topology: Any, tested: _TestedInput) -> None:
    """Warn if the CV's atoms have other numbers in this topology, since the CV's own input cannot run there."""
    selection = projector_of(variable).selection
    if not len(selection):
        return
    with collected_warnings():  # the frames are matched again, and warn then
        moved = in_topology(selection, topology, "auto")
    if not np.array_equal(moved.table["index"], selection.table["index"]):
        warn(
            f"{tested.name} has other atom numbers than this topology, so it is tested with the frames' atoms moved to "
            "its own places, and must not be run in that system. Write one that can with 'pcavars convert --topology'"
        )


def _require_arguments(tested: _TestedInput, arguments: Sequence[str]) -> None:
    """Raise unless the input defines all the labels in `arguments`, which the CV takes from it."""
    for label in arguments:
        if not is_defined(label, map(label_of, tested.statements)):
            raise PcavarsError(
                f"{tested.name} does not define the argument {label}. Write a whole input with 'pcavars plumed "
                "--include', and pass it as --input"
            )


def _as_pull(labels: list[str], slopes: list[float]) -> dict[str, float]:
    """Return a linear bias as `run_kernel` takes it: each label with its slope, leaving out slopes of zero."""
    return {label: slope for label, slope in zip(labels, slopes, strict=True) if slope != 0}


def _warn_of_strange_arguments(model: Model, frames: Snapshots) -> None:
    """Warn of each of a model's features that lies far from its training data in all of these `frames`.

    The offline values come from PLUMED's own arguments, so a wrong definition or unit would otherwise pass.
    """
    if model.feature_variances.size == 0:
        return
    nearest = np.abs(projector_of(model).offsets(frames)).min(axis=0)
    far_features = model.space.names_of(nearest > _STRANGE_DEVIATIONS * np.sqrt(model.feature_variances))
    if far_features:
        warn(
            f"in this input {listing(far_features)} lie over {_STRANGE_DEVIATIONS} standard "
            "deviations from the training data. Are their definitions and the UNITS those of the training run?"
        )


def _measure_errors(
    variable: Model | Reference,
    frames: Snapshots,
    pulled: KernelRun,
    pull_slopes: Floats,
    run_again: Callable[..., KernelRun],
) -> tuple[Floats, Floats, Floats]:
    """Compare PLUMED's K values with the offline ones, and its forces under P pulls with central differences.

    Args:
        variable: The CV.
        frames: The test frames, with the CV's atoms and arguments.
        pulled: PLUMED's run on them under the pulls. Its first K values are the scores and the residual.
        pull_slopes: (P, K) the slope of each pull on each value.
        run_again: Runs PLUMED on the same frames, and takes differences along the `directions` that it is given.

    Returns:
        The largest relative errors of the values (K,), of the forces (P,) and of the virial (P,).
    """
    projector = projector_of(variable)
    offline = projector.derivatives(frames)
    n_values = pull_slopes.shape[1]
    distances = np.sqrt(projector.offsets(frames) ** 2 @ projector.metric)
    score_deviations = np.zeros(n_values - 1)
    if isinstance(variable, Model):
        score_deviations = np.sqrt(np.abs(variable.score_variances))
    found = pulled.values[:, :n_values]
    value_errors = mismatch.value_errors(found, np.nan_to_num(offline.values), score_deviations, distances.max())

    offline_gradients = np.zeros_like(pulled.gradients)
    atoms = projector.selection.table["index"]
    offline_gradients[:, :, atoms] = np.einsum("pk,tkni->ptni", pull_slopes, offline.atoms)
    directions = mismatch.telling_directions(pulled.gradients, offline_gradients)
    differences = run_again(directions=directions)
    is_smooth = mismatch.smooth_frames(pull_slopes, offline.values[:, -1], distances)
    force_errors, virial_errors = mismatch.force_errors(pulled, differences, directions, pull_slopes, is_smooth)
    return value_errors, force_errors, virial_errors
