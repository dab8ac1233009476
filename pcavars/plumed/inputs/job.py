"""An input and the files that it reads, put where a job can use them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from pcavars.cv.loading import training_projection
from pcavars.cv.model.model import Model
from pcavars.cv.reference.check import check
from pcavars.cv.reference.reference import Reference
from pcavars.cv.reference.versions import NAN_RESIDUAL, NEW, version_family
from pcavars.io.formats.language.plumed_input import Units, named_units
from pcavars.io.formats.tables.colvar import Colvar, read_colvar
from pcavars.plumed.actions.cost import warn_if_slow
from pcavars.plumed.biases.settings import BiasSettings
from pcavars.plumed.biases.training import TrainingRange, assumed_training_ranges, spreads_in
from pcavars.plumed.inputs.compose import ComposedInputs, InputSettings, compose_inputs
from pcavars.plumed.inputs.fingerprint import refuse_other_run, with_widths_of_run
from pcavars.plumed.inputs.included import IncludedInput
from pcavars.plumed.inputs.mending import MendingPlan
from pcavars.plumed.inputs.start import start_values
from pcavars.support.aliases import PathLike
from pcavars.support.errors import PcavarsError, warn
from pcavars.support.output import Content, refuse_overwrite, refuse_replacing_input, write_files


class LoadedCV(NamedTuple):
    """A CV to write an input for.

    Attributes:
        variable: The CV itself.
        file: The model.npz or the reference file that holds it, or None if it exists only in memory.
        projection: The scores and residuals of its training frames, if they are in memory.
    """

    variable: Model | Reference
    file: Path | None
    projection: Colvar | None = None


class WrittenInputs(NamedTuple):
    """What `write_job` wrote.

    Attributes:
        inputs: The texts of the inputs.
        paths: Where they were written; empty if no output was named.
        beside: The files in the run's folder that they read, relative to that folder.
    """

    inputs: ComposedInputs
    paths: list[Path]
    beside: list[str]


@dataclass(frozen=True)
class InputRequest:
    """What the user asks of an input. Each field is named for its flag of `pcavars plumed`.

    Attributes:
        action: What computes the CV: "stock", "pcavars", "pcarmsd" or "python".
        bias: The biases, with their settings.
        restart: Write the input that continues a run.
        units: The names of PLUMED's units, such as "A" and "kcal/mol".
        include: The user's own input, which goes before ours.
        prefix: What goes before all our labels and output files.
        stride: The steps from one printed row to the next, or None for the default.
        training: A table of scores from which the biases take their defaults, in place of the model's own.
        plumed_version: The version that is to run the input.
        pycv_plugin: The path of the PYCV plugin, or None to search for it.
        portable: Write no absolute paths.
        force: Replace existing files.
        start: The structure of `--from`: a path, a Universe or an array; or None.
        topology: The file or the Universe of another system, for whose atom numbers the input is; or None.
    """

    action: str
    bias: BiasSettings
    restart: bool
    units: Sequence[str] | None
    include: PathLike | None
    prefix: str
    stride: int | None
    training: PathLike | None
    plumed_version: str
    pycv_plugin: str | None
    portable: bool
    force: bool
    start: Any
    topology: Any


def write_job(source: LoadedCV, request: InputRequest, output: Path | None, workplace: Path) -> WrittenInputs:
    """Write the PLUMED inputs for a CV, and the files that they read. For a restart, also mend the bias's files.

    Args:
        source: The CV.
        request: What the user asks of the inputs.
        output: The file for the input; those of windows and walkers get a number before its suffix. With None, the
            texts are only returned, and just the files that they read are written.
        workplace: The folder of the run, if there is no `output`. Otherwise the run is in the output's folder.
    """
    _refuse_what_cannot_run(source, request)
    inputs_of_user = [source.file, request.include, request.bias.start]
    if request.topology is not None:
        source = _in_other_system(source, request)
        if isinstance(request.topology, str | os.PathLike):
            inputs_of_user.append(Path(request.topology))
    run_folder = (workplace if output is None else output.parent).resolve()
    # The files of `stock` go with the input. The other actions read those of the model's own folder.
    model_folder = None
    if source.file is not None and (request.action != "stock" or output is None):
        model_folder = source.file.parent.resolve()
    settings = _input_settings(source, request, run_folder, model_folder)
    inputs = compose_inputs(source.variable, source.file, settings)
    warn_if_slow(source.variable, request.action, inputs.action_count)
    input_paths = _input_paths(output, inputs)
    if request.restart and inputs.fingerprint is not None:
        refuse_other_run(inputs.fingerprint, run_folder)

    files_folder = model_folder or run_folder
    files_read = {files_folder / name: text.encode() for name, text in inputs.files.items()}
    if settings.included is not None:
        files_read |= _copies_for_included(settings.included, run_folder)
    refuse_replacing_input(input_paths, [*inputs_of_user, *files_read])
    to_write: dict[Path, Content] = {
        path: content for path, content in files_read.items() if _needs_writing(path, content, request.force)
    }
    to_write |= dict(zip(input_paths, inputs.texts, strict=False))
    refuse_overwrite(to_write, request.force)

    continuing_texts = inputs.texts if request.restart else []
    mending = MendingPlan(continuing_texts, run_folder, settings.units.energy)
    write_files(to_write | mending.files, force=True)
    mending.finish()
    beside = [str(path.relative_to(run_folder)) for path in files_read if path.is_relative_to(run_folder)]
    return WrittenInputs(inputs, input_paths, beside)


def _refuse_what_cannot_run(source: LoadedCV, request: InputRequest) -> None:
    """Raise if the user's PLUMED version lacks the action, or would misread the user's own reference file."""
    version = version_family(request.plumed_version)
    if request.action == "python" and version != NEW:
        raise PcavarsError("the PYCV plugin needs PLUMED 2.10 or later. For earlier versions use --action stock")
    reference = source.variable
    file = source.file
    if not isinstance(reference, Reference) or request.action != "pcavars" or file is None:
        return
    # PCAVARS on the user's own file is only as right as that file.
    for finding in check(file, type=reference.type, arguments=reference.arguments).findings:
        effect = finding.effects.get(version)
        if effect == NAN_RESIDUAL:
            warn(f"{file}: {finding.message}. {finding.cure}")
        elif effect:
            raise PcavarsError(f"{file}, line {finding.line}: {finding.message} ({effect}). {finding.cure}")


def _in_other_system(source: LoadedCV, request: InputRequest) -> LoadedCV:
    """Return the CV with the atom numbers of the request's topology. It is in no file, but keeps its scores."""
    from pcavars.cv.features.transfer import model_for_system

    cure = "First run 'pcavars convert SOURCE --topology FILE -o DIR', and write the input from DIR"
    if not isinstance(source.variable, Model):
        raise PcavarsError(f"--topology expects a model, and {source.file} is a reference file. {cure}")
    if request.action == "python":
        raise PcavarsError(f"the Python CV reads its atom numbers from the model's file. {cure}")
    projection = source.projection
    if source.file is not None:
        projection = training_projection(source.file)
    return LoadedCV(model_for_system(source.variable, request.topology), file=None, projection=projection)


def _input_settings(
    source: LoadedCV, request: InputRequest, run_folder: Path, model_folder: Path | None
) -> InputSettings:
    """Turn the user's request into the settings of an input, reading the included input and the training data.

    Args:
        source: The CV.
        request: What the user asks for.
        run_folder: The folder in which the input will run.
        model_folder: The CV's own folder, if the input reads its files from there; None if they go with the input.
    """
    files_folder = model_folder or run_folder

    def locate(name: str) -> str:
        """Return the path by which the input reaches the file with this name."""
        if files_folder == run_folder or request.portable:
            return os.path.relpath(files_folder / name, run_folder)
        return str(files_folder / name)

    included = None
    if request.include is not None:
        included = IncludedInput.read(Path(request.include))
    units = None
    if request.units:
        units = named_units(request.units)
    if included is not None:
        units = included.units(units)
    spreads = {}
    if request.bias.kinds:
        spreads = _training_ranges(source, request.training)
        if request.restart:
            spreads = with_widths_of_run(spreads, request.prefix + request.bias.label, run_folder)
    start = {}
    if request.start is not None:
        start = start_values(source.variable, request.start)
    return InputSettings(
        action=request.action,
        prefix=request.prefix,
        stride=request.stride,
        units=units or Units(),
        included=included,
        locate=locate,
        unique_names=model_folder is None,
        plugin=request.pycv_plugin,
        portable=request.portable,
        bias=request.bias,
        spreads=spreads,
        start=start,
        continued=run_folder if request.restart else None,
    )


def _training_ranges(source: LoadedCV, training: PathLike | None) -> dict[str, TrainingRange]:
    """Return the range of each of a CV's variables, by label, for the defaults of a bias.

    They come from the first of these that exists: the user's table `training`, the CV's projection in memory, the one
    in its folder, and the model's own variances.
    """
    table = source.projection
    if training is not None:
        table = read_colvar(training, keep_repeats=True)
    if table is None and source.file is not None:
        table = training_projection(source.file)
    if table is not None:
        return spreads_in(table, source.variable, is_own=training is None)
    if isinstance(source.variable, Model):
        return assumed_training_ranges(source.variable)
    return {}


def _input_paths(output: Path | None, inputs: ComposedInputs) -> list[Path]:
    """Return where the inputs go: `output` itself, or NAME.0.dat, NAME.1.dat and so on for windows and walkers."""
    if output is None:
        return []
    if not inputs.numbered:
        return [output]
    return [output.with_name(f"{output.stem}.{member}{output.suffix}") for member in range(len(inputs.texts))]


def _copies_for_included(included: IncludedInput, run_folder: Path) -> dict[Path, bytes]:
    """Return the files to put into `run_folder`, with their content, that the included input reads by relative paths.

    Warn of each such file that cannot be copied there, and that the run will not find.
    """
    copies = {}
    for name in included.relative_files:
        original = included.file.parent / name
        copy = Path(os.path.normpath(run_folder / name))
        if copy.is_file() and name in included.written_files:
            continue  # the run has gone on with it
        if copy.is_relative_to(run_folder) and original.is_file():
            copies[copy] = original.read_bytes()
        elif not copy.is_file():
            warn(
                f"{included.file} reads {name}, which a run in {run_folder} will not find. Put it there, or mend the "
                "path"
            )
    return copies


def _needs_writing(path: Path, content: bytes, force: bool) -> bool:
    """Return whether a file that an input reads has yet to get this `content`.

    If it exists with another content, raise; or with `force`, only warn.
    """
    if not path.is_file():
        return True
    if path.read_bytes() == content:
        return False
    if not force:
        raise PcavarsError(
            f"{path} is not what this input needs. Was it edited, or the model rebuilt? --force writes it again, which "
            "changes every earlier input that reads it"
        )
    warn(f"replacing {path}: every earlier input that reads it now gives another CV")
    return True
