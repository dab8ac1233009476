"""Flags that several commands share, and what the commands do with them."""

import argparse
import json
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from pcavars.cli import values
from pcavars.support.errors import PcavarsError
from pcavars.support.output import refuse_replacing_input

if TYPE_CHECKING:
    from pcavars.cv.model.model import Model
    from pcavars.cv.reference.reference import Reference
    from pcavars.energy.reweighting.frames import BiasWeights
    from pcavars.io.trajectory.sources import ReadOptions

Parser: TypeAlias = argparse.ArgumentParser
Options: TypeAlias = argparse.Namespace


def add_output(parser: Parser, metavar: str, text: str, required: bool = True) -> None:
    """Add -o, with this `metavar` and this help `text`, and --force."""
    parser.add_argument("-o", "--output", type=Path, metavar=metavar, required=required, help=text)
    parser.add_argument("--force", action="store_true", help="replace existing files")


def add_version(
    parser: Parser,
    text: str = "the version of your PLUMED; only the Python CV and reference files depend on it (default: 2.10+)",
    default: str | None = "2.10",
) -> None:
    """Add --plumed-version, with this help `text`."""
    parser.add_argument(
        "--plumed-version", type=values.plumed_version, default=default, metavar="2.8|2.9|2.10", help=text
    )


def add_action(
    parser: Parser, choices: tuple[str, ...] = ("stock", "pcavars"), what: str = "the CVs in plumed.dat"
) -> None:
    """Add --action, which chooses the PLUMED actions that compute `what` its help names."""
    text = (
        f"the PLUMED actions that compute {what}; stock runs on every default build from 2.8 on, whereas pcavars needs "
        "the module mapping from 2.10 on (default: pcavars)"
    )
    parser.add_argument("--action", choices=choices, default="pcavars", help=text)


def add_json(parser: Parser) -> None:
    """Add --json."""
    parser.add_argument("--json", action="store_true", help="print JSON in place of text")


def add_temperature(parser: Any, text: str, default: float | None = None) -> None:
    """Add --temperature to a parser or a group of flags, with this help `text`."""
    parser.add_argument("--temperature", type=float, default=default, metavar="K", help=text)


WEIGHING = ("inputs", "keep", "hills", "walkers", "repeats", "units")  # these flags have their names in Python too


def add_weighing(group: Any) -> None:
    """Add the flags that tell how the weights of a biased run are found to a group of flags."""
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "FILE"}
    text = (
        "the run's PLUMED input or log, one for all files or one for each (default: found beside the files, or one "
        "folder up)"
    )
    group.add_argument("--input", dest="inputs", **several, help=text)
    text = "do not reweight these biases, but leave them in the result, as for a wall that defines a state"
    group.add_argument("--keep", type=values.names, action="extend", default=[], metavar="LABEL,...", help=text)
    group.add_argument(
        "--bias-column",
        type=values.names,
        default=[],
        metavar="A,B",
        help="reweight by the sum of these columns, as they are (default: each bias of the input, counted once)",
    )
    group.add_argument(
        "--hills",
        **several,
        help="the run's HILLS files (default: those that the input names, or whose hills lie on the run's path)",
    )
    group.add_argument(
        "--walkers",
        action="store_true",
        help="treat the runs as multiple walkers that share one bias, even if their files do not show it",
    )
    group.add_argument(
        "--repeats",
        action="store_true",
        help="treat the runs as independent repeats, even if their files do not show it",
    )
    text = "the unit of the printed energies, or natural, if the run's files do not state it (default: kJ/mol)"
    group.add_argument("--units", type=values.names, metavar="kcal/mol", help=text)


def add_reweighting(parser: Parser) -> None:
    """Add --reweight and the other flags that weight the frames of a biased run."""
    group = parser.add_argument_group("reweighting the frames of a biased run")
    group.add_argument(
        "--reweight",
        nargs="+",
        action="extend",
        metavar="COLVAR",
        help="reweight the frames by the bias in these COLVAR files: one for each trajectory, or one for all",
    )
    add_weighing(group)
    group.add_argument(
        "--first-row",
        type=values.whole,
        metavar="N",
        help="the row of COLVAR, from 0, that belongs to the first frame (default: found from the data)",
    )
    add_temperature(group, "the temperature of the biased run, if its files do not state it")


def bias_weights(options: Options) -> "BiasWeights | None":
    """Turn the flags of `add_reweighting` into BiasWeights, or into None without --reweight."""
    if not options.reweight:
        for name in ("bias_column", "first_row", "temperature", *WEIGHING):
            if getattr(options, name):
                flag = name.replace("_", "-").replace("inputs", "input")
                options.usage_error(f"--{flag} needs --reweight")
        return None
    from pcavars.energy.reweighting.frames import BiasWeights

    weighing = keywords(options, "first_row", *WEIGHING)
    return BiasWeights(options.reweight, options.temperature, options.bias_column, **weighing)


def add_atoms(parser: Parser, default: str = "protein C-alpha atoms", fit: bool = True) -> Any:
    """Add the group of flags that choose the atoms, and return it.

    `default` says in words what --select takes by default, and `fit` whether the command has --fit.
    """
    group = parser.add_argument_group("atoms")
    group.add_argument(
        "--select",
        metavar="SEL",
        help=f"the atoms to analyse, as an MDAnalysis selection or a group of --index (default: {default})",
    )
    if fit:
        group.add_argument(
            "--fit", metavar="SEL", help="the atoms by which the frames are superposed (default: those of --select)"
        )
    group.add_argument("--index", metavar="FILE", help="a GROMACS index file, whose groups then serve as selections")
    group.add_argument(
        "--mass-weighted", action="store_true", help="weight the components and the superposition by the atoms' masses"
    )
    group.add_argument(
        "--nopbc", action="store_true", help="ignore the periodic box, since the molecules are whole already"
    )
    return group


def add_frames(parser: Parser, other_topology: bool = True) -> None:
    """Add the group of flags that choose and read frames; with --topology if `other_topology` is set."""
    group = parser.add_argument_group("frames (of each run, counted from 0)")
    group.add_argument("--start", type=values.whole, metavar="N", help="the first frame to use (default: 0)")
    group.add_argument("--stop", type=values.whole, metavar="N", help="stop before this frame (default: use all)")
    group.add_argument("--step", type=values.whole, metavar="N", help="use every N-th frame")
    group.add_argument(
        "--timestep",
        type=float,
        metavar="PS",
        help="the time between stored frames, which then replaces the times in the file",
    )
    group.add_argument("--keep-repeats", action="store_true", help="keep frames whose times a restart repeats")
    group.add_argument(
        "--separate", action="store_true", help="keep files apart that would be joined as the parts of one run"
    )
    add_file_kind(group)
    if other_topology:
        add_other_topology(group)
    group.add_argument(
        "--match",
        choices=("auto", "position", "name"),
        default="auto",
        help=(
            "how atoms are found in the frames: position trusts their order even if their number differs, and name "
            "matches them by chain, residue and name (default: auto)"
        ),
    )


def add_other_topology(parser: Any) -> None:
    """Add --topology, for frames of another system than the model's."""
    text = (
        "the topology of the trajectories, if they are of another system than the model; atoms are then matched by name"
    )
    parser.add_argument("--topology", metavar="FILE", help=text)


def add_file_kind(parser: Any) -> None:
    """Add --format and --length-units, for trajectories whose content does not tell them."""
    parser.add_argument(
        "--format",
        metavar="NAME",
        help="the format of the trajectories, such as mdcrd (default: found from their content)",
    )
    parser.add_argument("--length-units", choices=("nm", "A"), help="the length unit of XYZ files (default: A)")


def add_execution(parser: Parser) -> Any:
    """Add the group of flags that say where the work is done, and return it."""
    group = parser.add_argument_group("execution")
    group.add_argument(
        "--workers", type=values.positive, metavar="N", help="the number of cores to use (default: all, up to 16)"
    )
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="run on this Dask scheduler (an address, or a scheduler file)"
    )
    add_progress(group)
    return group


def add_progress(group: Any) -> None:
    """Add --progress and --no-progress."""
    group.add_argument(
        "--progress", action=argparse.BooleanOptionalAction, help="show a progress bar (default: on a terminal)"
    )


def add_action_line(parser: Parser, pbc: bool = True) -> None:
    """Add the flags that stand for the keywords of a PCAVARS line; with --nopbc if `pbc` is set."""
    group = parser.add_argument_group("for a reference file, as on the PCAVARS line")
    group.add_argument(
        "--type",
        type=str.upper,
        choices=("OPTIMAL", "SIMPLE", "EUCLIDEAN"),
        help="the TYPE of the action (default: that of the file's first frame, or else OPTIMAL)",
    )
    group.add_argument(
        "--arg",
        type=values.names,
        default=[],
        metavar="A,B",
        help="the ARG of the action, if the file does not list its arguments",
    )
    if pbc:
        group.add_argument("--nopbc", action="store_true", help="do not make molecules whole, as with NOPBC")


def read_source(path: Path, options: Options, version: str | None = None) -> "Model | Reference":
    """Load a model, or a reference file as the flags of `add_action_line` and a PLUMED `version` would have it read."""
    from pcavars.cv.loading import is_model_file, load_source, source_file

    if is_model_file(source_file(path)) and (options.type or options.arg):
        raise PcavarsError(f"--type and --arg are for reference files; the model {path} has its own fit and features")
    return load_source(path, type=options.type, pbc=not options.nopbc, plumed_version=version, arguments=options.arg)


def read_options(options: Options) -> "ReadOptions":
    """Gather the flags that say how trajectories are read."""
    from pcavars.io.trajectory.sources import ReadOptions

    names = ("length_units", "match", "chain", "topology", "timestep", "format", "keep_repeats", "separate")
    of_this_command = [name for name in names if name in options]
    frames = slice(options.start, options.stop, options.step)
    return ReadOptions(frames, **keywords(options, *of_this_command))


def keywords(options: Options, *names: str) -> dict[str, Any]:
    """Return the values of these flags by their names, to pass on to a function whose arguments have those names."""
    return {name: getattr(options, name) for name in names}


def shows_progress(options: Options) -> bool:
    """Tell whether to show a progress bar: as the flags say, or else on a terminal."""
    if options.progress is None:
        return sys.stderr.isatty()
    return options.progress


@contextmanager
def dask_client(options: Options) -> Iterator[Any]:
    """Connect to the Dask scheduler of --scheduler, and yield its client; or None without that flag."""
    if options.scheduler is None:
        yield None
        return
    from pcavars.io.execution.cluster import connect

    with connect(options.scheduler) as client:
        yield client


def claim_folder(options: Options, inputs: list[Any], of_coordinates: bool = True) -> None:
    """Raise before the work begins if the model folder of -o cannot be written, or would replace one of the `inputs`.

    `of_coordinates` tells whether the model will be of Cartesian coordinates, which decides the folder's files.
    """
    from pcavars.plumed.folder import FOLDER_FILES, refuse_used_folder

    refuse_replacing_input([options.output / name for name in FOLDER_FILES], inputs)
    refuse_used_folder(options.output, options.force, of_coordinates)


def show(result: Any, as_json: bool) -> None:
    """Print a result as text, or as JSON."""
    if as_json:
        print(json.dumps(_without_nan(result.to_dict())))
    else:
        print(result)


def _without_nan(value: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, by None throughout nested dictionaries and lists."""
    if isinstance(value, dict):
        return {key: _without_nan(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def say(message: str) -> None:
    """Print a remark that is no part of the result, to standard error."""
    print(message, file=sys.stderr)
