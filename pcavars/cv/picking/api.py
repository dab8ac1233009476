"""`pick`: all that `pcavars pick` does, from Python."""

import os
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from pcavars.cv.frames.opening import time_unit_of
from pcavars.cv.loading import is_model_file, load_source, source_file
from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import LinearCV, projector_of
from pcavars.cv.picking import choices
from pcavars.cv.picking.candidates import ONE_TABLE, Candidates, projected_frames, tabulated_frames
from pcavars.cv.picking.choices import Choice
from pcavars.cv.picking.result import TABLE_FILE, PickedFrames, csv_text
from pcavars.cv.picking.structures import STRUCTURE_FORMATS, SystemWriter, naming_trajectory_format
from pcavars.cv.picking.traces import read_traces
from pcavars.cv.picking.weights import cluster_weights
from pcavars.cv.picking.windows import (
    RestrainedWindow,
    WindowInput,
    check_table_variable,
    read_inputs,
    restrained_windows,
)
from pcavars.energy.reweighting.frames import BiasWeights
from pcavars.io.execution.choice import choose_engine
from pcavars.io.execution.engine import Engine
from pcavars.io.formats.tables.colvar import Colvar, is_colvar, read_colvar, table_fields
from pcavars.io.formats.text import existing
from pcavars.io.formats.trajectories.detect import trajectory_format
from pcavars.io.topology.topology import Topology
from pcavars.io.trajectory.sources import ReadOptions
from pcavars.support.aliases import PathLike
from pcavars.support.arguments import as_paths, as_words
from pcavars.support.callers import names_arguments
from pcavars.support.errors import PcavarsError, listing, require_positive, warn
from pcavars.support.items import as_list
from pcavars.support.limits import require_counts
from pcavars.support.output import Content, refuse_overwrite, refuse_replacing_input, write_files

_STRUCTURE_NAME = re.compile(rf"(start|point|cluster)\.\d+\.({'|'.join(STRUCTURE_FORMATS)})")


@dataclass(frozen=True)
class _ValueSource:
    """What gives the frames their values: a CV, or else a table.

    Attributes:
        name: What messages call it.
        file: The file that holds it, if any.
        variable: The CV, or None.
        table: The table, or None.
    """

    name: str
    file: Path | None
    variable: LinearCV | None = None
    table: Colvar | None = None

    @property
    def weighted_files(self) -> list[str]:
        """The trajectories from which a model was built with weights; none for any other source."""
        if isinstance(self.variable, Model) and self.variable.info.get("weighted"):
            return list(self.variable.info.get("trajectories", ()))
        return []

    @property
    def steering_words(self) -> str:
        """The words by which `pcavars plumed` gets this CV for any PLUMED that can; empty for a table."""
        if self.variable is None:
            return ""
        words = "MODEL" if self.file is None else shlex.quote(self.name)
        if isinstance(self.variable, Model):
            words += " --action stock"
        return words


@names_arguments(BiasWeights, unrelated=("format",))
@naming_trajectory_format()
def pick(
    source: PathLike | LinearCV,
    trajectories: PathLike | Sequence[PathLike],
    output: PathLike | None = None,
    *,
    at: str | Mapping[str, float] | Sequence[str | Mapping[str, float]] | None = None,
    windows: PathLike | Sequence[PathLike] | None = None,
    spread: int | None = None,
    clusters: int | None = None,
    on: str | Sequence[str] | None = None,
    weights: Any = None,
    temperature: float | None = None,
    topology: Any = None,
    format: Literal["pdb", "gro", "rst7"] = "pdb",
    frames: slice | Sequence[int] | None = None,
    first_row: int | None = None,
    timestep: float | None = None,
    length_units: Literal["nm", "A"] | None = None,
    match: Literal["auto", "position", "name"] = "auto",
    trajectory_format: str | None = None,
    keep_repeats: bool = False,
    separate: bool = False,
    progress: bool = False,
    force: bool = False,
) -> PickedFrames:
    """Choose frames by their values, and write each as a structure of the whole system, with whole molecules.

    Give one of `at`, `windows`, `spread` and `clusters`.

    Args:
        source: What gives the values: a model folder, a reference file, a `Model`, a `Reference`, or the path of a
            table with a row for each frame, such as a COLVAR file.
        trajectories: One or more files of frames.
        output: The folder for the structures and picked.csv. Without it the frames are only chosen.
        at: A point, as in ``{"pc1": 0.5}`` or "pc1=0.5,pc2=-1", or a list of points. Each gets its nearest frame.
        windows: The PLUMED inputs of umbrella windows. Each gets the frame of least restraint energy.
        spread: Take so many frames that lie as far apart as they can, as starts for walkers.
        clusters: Take the frame at the heart of each of so many k-means clusters.
        on: The columns for `spread` and `clusters`. By default the scores; or all variables of a table without any.
        weights: For `clusters`, a `BiasWeights` or a number for each frame. By default a table's own weights count.
        temperature: For `windows`, that of kT in K. By default the one for which the inputs were written, or 300.
        topology: The system of the trajectories, as a file or a Universe. PDB, mmCIF and GRO frames need none.
        format: The format of the structures.
        frames: The frames of each run to choose from; by default all. Unless this gives a first frame, `clusters`
            gives no weight to the first fifth of a run whose bias grows.
        first_row: The row of a table, from 0, that belongs to the first frame, where the data do not show it.
        timestep: The ps between stored frames, in place of the files' times.
        length_units: The unit of XYZ files, which is Angstrom unless given.
        match: Whether the CV's atoms are found by "position" or by "name"; by default as the data allow.
        trajectory_format: The format of the trajectories, if it is not recognised.
        keep_repeats: Keep the frames whose times a restart repeats.
        separate: Keep files apart that would be joined as the parts of one run.
        progress: Show a progress bar.
        force: Replace existing files.

    Returns:
        The rows of picked.csv: each structure's trajectory file, frame, time and values.
    """
    _check_settings({"at": at, "windows": windows, "spread": spread, "clusters": clusters}, on, weights, temperature)
    points = [] if at is None else choices.read_points(at)
    options = ReadOptions(
        frames,
        length_units=length_units,
        match=match,
        topology=topology,
        timestep=timestep,
        format=trajectory_format,
        keep_repeats=keep_repeats,
        separate=separate,
    )
    files = _trajectory_files(trajectories)
    values = _load_values(source, keep_repeats)
    inputs = [] if windows is None else read_inputs(as_paths(windows), values.variable, values.name)
    if inputs and values.table is not None:
        check_table_variable(inputs, values.table)
    system = None if topology is None else Topology(topology)
    writer = SystemWriter(system, format, options)
    folder = None if output is None else Path(output)
    if folder is not None:
        refuse_overwrite([folder / TABLE_FILE], force)
        for file in files:
            writer.check(file)
    named = [name for point in points for name in point] + as_words(on)
    candidates = _find_candidates(values, named, files, system, options, first_row, choose_engine(progress=progress))

    restrained: list[RestrainedWindow] = []
    if inputs:
        restrained, notes = restrained_windows(inputs, candidates.table, values.variable, temperature)
        named = [name for window in restrained for name in window.columns]
    names = list(dict.fromkeys(named or _default_columns(candidates)))
    candidates = candidates.with_numbers_in(names)
    if restrained:
        choice = choices.for_windows(candidates, restrained, notes)
    elif spread is not None:
        choice = choices.far_apart(candidates, names, spread)
    elif clusters is not None:
        has_start = frames is not None and (not isinstance(frames, slice) or frames.start is not None)
        weighted = cluster_weights(candidates, weights, values.weighted_files, has_start)
        choice = choices.at_hearts(candidates, names, clusters, *weighted)
    else:
        choice = choices.at_points(candidates, points)

    picked = _tabulate(candidates, choice, format, folder)
    if folder is not None:
        _write(picked, writer, [values.file, *files, options.topology], force)
    if restrained:
        starts = [Path(folder or "", name) for name in picked.columns["structure"]]
        choices.warn_of_far_windows(candidates, restrained, choice, starts, values.steering_words)
        _warn_of_other_numbers(candidates, inputs, values)
    return picked


def _check_settings(ways: Mapping[str, Any], on: Any, weights: Any, temperature: float | None) -> None:
    """Raise unless just one of the `ways` to choose, by their names, is given, and the other settings go with it."""
    given = [name for name, value in ways.items() if value is not None]
    if len(given) != 1:
        found = " and ".join(f"--{name}" for name in given) or "none"
        raise PcavarsError(f"expected one of --at, --windows, --spread and --clusters, found {found}")
    (way,) = given
    if isinstance(ways[way], list | tuple) and not ways[way]:
        raise PcavarsError(f"expected one or more entries for --{way}, found an empty list")
    require_counts(spread=ways["spread"], clusters=ways["clusters"])
    require_positive(temperature=temperature)
    if on and way not in ("spread", "clusters"):
        raise PcavarsError(f"--on goes with --spread or --clusters, whereas --{way} names its own columns")
    if weights is not None and way != "clusters":
        raise PcavarsError(f"--reweight goes with --clusters, whereas --{way} takes frames whatever their weights")
    if temperature is not None and way != "windows":
        raise PcavarsError("--temperature goes with --windows. That of a biased run belongs to --reweight")


def _trajectory_files(trajectories: Any) -> list[Path]:
    """Return the paths of the user's trajectories. Raise for anything else, since picked frames are traced to files."""
    items = as_list(trajectories)
    for item in items:
        if not isinstance(item, str | os.PathLike):
            raise PcavarsError(
                f"expected the paths of trajectory files, found {type(item).__name__}. A Universe can be the `topology`"
            )
    files = [existing(item) for item in items]
    for file in files:
        if file.is_file() and table_fields(file):
            raise PcavarsError(f"expected a trajectory, but {file} is a table. {ONE_TABLE}")
    return files


def _load_values(source: Any, keep_repeats: bool) -> _ValueSource:
    """Read the user's source of values. `keep_repeats` keeps the rows of a table that a restart repeats."""
    if isinstance(source, Model):
        return _ValueSource("the model", None, source)
    if isinstance(source, LinearCV):
        file = Path(getattr(source, "name", ""))
        if file.is_file():
            return _ValueSource(str(file), file, source)
        return _ValueSource("the reference", None, source)
    if not isinstance(source, str | os.PathLike):
        raise PcavarsError(
            "expected a model folder, a reference file, a Model, a Reference or the path of a table; "
            f"found {type(source).__name__}"
        )
    file = source_file(source)
    if not is_model_file(file) and is_colvar(file):
        is_traced = bool(read_traces(file))  # then its comments count every row
        return _ValueSource(str(source), file, table=read_colvar(file, keep_repeats or is_traced))
    return _ValueSource(str(source), file, load_source(file))


def _find_candidates(
    values: _ValueSource,
    named: Sequence[str],
    files: Sequence[Path],
    system: Topology | None,
    options: ReadOptions,
    first_row: int | None,
    engine: Engine,
) -> Candidates:
    """Give the frames of these `files` their values. Raise before any is read if a `named` column does not exist."""
    if values.variable is not None:
        if first_row is not None:
            raise PcavarsError(f"--first-row goes with a table or with --reweight, and {values.name} is no table")
        unknown = [name for name in named if name not in values.variable.columns]
        if unknown:
            known = listing(values.variable.columns, 20)
            raise PcavarsError(f"{values.name} has no column {listing(unknown)}; it has {known}")
        return projected_frames(projector_of(values.variable), values.name, files, options, engine)
    assert values.table is not None
    values.table.slots(named)
    if system is None:
        if trajectory_format(files[0], options.format) not in ("PDB", "CIF", "GRO"):
            raise PcavarsError(
                f"{files[0]} names no atoms, and the rows of {values.name} are checked against the solute's motion. "
                "Give the system's topology or a structure of it with --topology"
            )
        system = Topology(files[0])
    return tabulated_frames(values.table, files, system, options, first_row, engine)


def _default_columns(candidates: Candidates) -> Sequence[str]:
    """Return the columns to use where the user names none: the scores, or else all variables of a table."""
    names = candidates.scores or candidates.variables
    if not names:
        table = candidates.table
        raise PcavarsError(f"found no variable among {listing(table.names)} in {table.file}. Name one with --on")
    return names


def _tabulate(candidates: Candidates, choice: Choice, file_format: str, folder: Path | None) -> PickedFrames:
    """Make the result: trace each chosen frame to its file, and list its time and its values."""
    frames = [candidates.frame(index) for index in choice.indices]
    origins = [frame.origins() for frame in frames]
    times = [frame.first().times if frame.times is None else frame.times for frame in frames]
    columns: dict[str, Sequence[Any]] = {
        "structure": [f"{stem}.{file_format}" for stem in choice.stems],
        "file": [origin.files[origin.file_numbers[0]] for origin in origins],
        "frame": [int(origin.frames[0]) for origin in origins],
        "time": [float(time[0]) for time in times],
    }
    for name in dict.fromkeys([*candidates.variables, *choice.columns]):
        is_taken = name in columns or name in choice.details
        title = f"printed_{name}" if is_taken else name
        columns[title] = candidates.table.column(name)[choice.indices].tolist()
    notes = list(choice.notes)
    if time_unit_of(frames) != "ps":
        notes.append("Where a file has no times in ps, the time counts frames. --timestep gives the ps between them.")
    return PickedFrames({**columns, **choice.details}, len(candidates), folder, tuple(notes))


def _write(picked: PickedFrames, writer: SystemWriter, sources: Sequence[Any], force: bool) -> None:
    """Write the structures and picked.csv, or nothing. None may replace one of the `sources`, which were read."""
    assert picked.folder is not None
    files: dict[Path, Content] = {}
    for path, file, frame in zip(picked.structures, picked.columns["file"], picked.columns["frame"], strict=True):
        files[path] = writer.content(file, frame)
    files[picked.folder / TABLE_FILE] = csv_text(picked.columns)
    refuse_replacing_input(list(files), [source for source in sources if isinstance(source, str | os.PathLike)])
    write_files(files, force)

    kind = picked.structures[0].name.partition(".")[0]
    alike = sorted(picked.folder.glob(f"{kind}.*"))
    earlier = [path for path in alike if path not in files and _STRUCTURE_NAME.fullmatch(path.name)]
    if earlier:
        warn(f"{TABLE_FILE} does not list {listing(earlier)}, which this call left as it found them")


def _warn_of_other_numbers(candidates: Candidates, inputs: Sequence[WindowInput], values: _ValueSource) -> None:
    """Warn if our inputs find the CV's atoms by other numbers than these atoms have in the frames."""
    if values.variable is None or all(source.fingerprint is None for source in inputs):
        return
    numbers = values.variable.atoms["index"]
    for run in candidates.runs:
        is_whole_file = run.reader is not None and run.reader.n_atoms > len(numbers)
        if is_whole_file and run.atoms is not None and not np.array_equal(run.atoms[: len(numbers)], numbers):
            warn(
                f"the atoms of {values.name} have other numbers in {run.name}, so the inputs would bias other atoms "
                f"of its structures. Move the model to that system with 'pcavars convert {values.name} --topology "
                "FILE -o DIR', and write the windows from that"
            )
            return
