"""An input and the files that it reads, put where a job can use them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pcavars.cv.loading import training_projection
from pcavars.cv.model.model import Model
from pcavars.cv.reference.check import check
from pcavars.cv.reference.compatibility import NAN_RESIDUAL
from pcavars.cv.reference.reference import Reference
from pcavars.cv.reference.versions import NEW, version_family
from pcavars.io.formats.language.plumed_input import Units, named_units
from pcavars.io.formats.tables.colvar import Colvar, read_colvar
from pcavars.plumed.actions.cost import warn_if_slow
from pcavars.plumed.biases.settings import BiasSettings
from pcavars.plumed.biases.training import TrainingRange, assumed_spreads, spreads_in
from pcavars.plumed.inputs.compose import Inputs, InputSettings, write_inputs
from pcavars.plumed.inputs.fingerprint import refuse_other_run
from pcavars.plumed.inputs.included import Included
from pcavars.plumed.inputs.mending import Mending
from pcavars.support.aliases import PathLike
from pcavars.support.errors import PcavarsError, warn
from pcavars.support.output import Content, refuse_overwrite, refuse_replacing_input, write_files


class LoadedCV(NamedTuple):
    """A variable, the `file` that holds it, and the `projection` of its training frames; None for what is lacking."""

    variable: Model | Reference
    file: Path | None
    projection: Colvar | None = None


class WrittenInputs(NamedTuple):
    """What `write_job` wrote: the `inputs`, their `paths`, and the files `beside` them that they read."""

    inputs: Inputs
    paths: list[Path]
    beside: list[str]


@dataclass(frozen=True)
class InputRequest:
    """What the user asks of an input, by the names of the flags."""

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


def write_job(source: LoadedCV, request: InputRequest, output: Path | None, workplace: Path) -> WrittenInputs:
    """Write the input to `output`, if given, and its files. Without one, the text is for a run in `workplace`."""
    _refuse_what_cannot_run(source, request)
    here = (workplace if output is None else output.parent).resolve()
    # The files of `stock` go with the input. The other actions read those of the model's own folder.
    travels = source.file is None or (request.action == "stock" and output is not None)
    home = here if travels or source.file is None else source.file.parent.resolve()

    def locate(name: str) -> str:
        return os.path.relpath(home / name, here) if here == home or request.portable else str(home / name)

    included = None if request.include is None else Included.read(Path(request.include))
    units = named_units(request.units) if request.units else None
    settings = InputSettings(
        action=request.action,
        prefix=request.prefix,
        stride=request.stride,
        units=(units or Units()) if included is None else included.units(units),
        included=included,
        locate=locate,
        unique_names=travels,
        plugin=request.pycv_plugin,
        portable=request.portable,
        bias=request.bias,
        spreads=_spreads(source, request.training) if request.bias.kinds else {},
        continued=here if request.restart else None,
    )
    inputs = write_inputs(source.variable, source.file, settings)
    warn_if_slow(source.variable, request.action, inputs.actions)

    paths = [] if output is None else [output]
    if output is not None and inputs.numbered:
        paths = [output.with_name(f"{output.stem}.{n}{output.suffix}") for n, _ in enumerate(inputs.texts)]
    if request.restart and inputs.run is not None:
        refuse_other_run(inputs.run, here)
    needed = {home / name: text.encode() for name, text in inputs.files.items()}
    needed |= {} if included is None else _companions(included, here)
    refuse_replacing_input(paths, [source.file, request.include, *needed])
    files: dict[Path, Content] = {
        path: content for path, content in needed.items() if _is_due(path, content, request.force)
    }
    files |= dict(zip(paths, inputs.texts, strict=False))
    refuse_overwrite(files, request.force)
    mending = Mending(inputs.texts if request.restart else [], here, settings.units.energy)
    write_files(files | mending.files, force=True)
    mending.finish()
    return WrittenInputs(inputs, paths, [str(path.relative_to(here)) for path in needed if path.is_relative_to(here)])


def _refuse_what_cannot_run(source: LoadedCV, request: InputRequest) -> None:
    version = version_family(request.plumed_version)
    if request.action == "python" and version != NEW:
        raise PcavarsError("the PYCV plugin needs PLUMED 2.10 or later. For earlier versions use --action stock")
    reference, file = source.variable, source.file
    if not isinstance(reference, Reference) or request.action != "pcavars" or file is None:
        return
    # PCAVARS on the user's own file is only as right as that file.
    for finding in check(file, type=reference.type, arguments=reference.arguments).findings:
        effect = finding.effects.get(version)
        if effect == NAN_RESIDUAL:
            warn(f"{file}: {finding.message}. {finding.cure}")
        elif effect:
            raise PcavarsError(f"{file}, line {finding.line}: {finding.message} ({effect}). {finding.cure}")


def _spreads(source: LoadedCV, training: PathLike | None) -> dict[str, TrainingRange]:
    table = source.projection if training is None else read_colvar(training, keep_repeats=True)
    if table is None and source.file is not None:
        table = training_projection(source.file)
    if table is not None:
        return spreads_in(table, source.variable)
    return assumed_spreads(source.variable) if isinstance(source.variable, Model) else {}


def _companions(included: Included, here: Path) -> dict[Path, bytes]:
    """Copies of the files that the included input reads by relative paths, for a run in the folder `here`."""
    copies = {}
    for name in included.relative_files:
        original, copy = included.file.parent / name, Path(os.path.normpath(here / name))
        if copy.is_file() and name in included.written_files:
            continue  # the run has gone on with it
        if copy.is_relative_to(here) and original.is_file():
            copies[copy] = original.read_bytes()
        elif not copy.is_file():
            warn(f"{included.file} reads {name}, which a run in {here} will not find. Put it there, or mend the path")
    return copies


def _is_due(path: Path, content: bytes, force: bool) -> bool:
    """Whether a file that an input reads has to be written."""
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
