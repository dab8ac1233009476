"""The structure behind each state of a free energy: what `pcavars fes --structures` writes."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.cv.picking.result import TABLE_FILE, csv_text
from pcavars.cv.picking.row_frames import PairedFrames, pair_frames
from pcavars.cv.picking.structures import SystemWriter, naming_trajectory_format
from pcavars.energy.records.columns import variable_columns
from pcavars.energy.surfaces.result import State
from pcavars.energy.surfaces.state_rows import StateRows
from pcavars.io.topology.topology import Topology
from pcavars.io.trajectory.sources import ReadOptions
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import PcavarsError, listing, warn
from pcavars.support.output import Content

_LONGEST_STEM = 50  # characters, of up to four bytes each
_FAR_FROM_MINIMUM = 1.5  # standard deviations of the state, in the mean over the CVs
_OWN_TITLES = ("structure", "file", "frame", "time", "free_energy", "population", "state")
_MORE_FRAMES = "Store frames more often, and give the trajectories of all runs"


class StateStructures:
    """Finds a frame for each state of a free energy, and makes the files of a folder of them.

    Making one raises if the trajectories cannot be written as structures.

    Args:
        folder: Where the structures and picked.csv will go.
        trajectories: The files of the frames.
        topology: Their system; None if they name their own atoms.
        file_format: That of the structures.
        options: How the trajectories are read.
    """

    @naming_trajectory_format()
    def __init__(
        self,
        folder: Path,
        trajectories: Sequence[PathLike],
        topology: PathLike | None,
        file_format: str,
        options: ReadOptions,
    ) -> None:
        self._folder = folder
        self._trajectories = trajectories
        self._options = options
        system = None if topology is None else Topology(topology)
        self._writer = SystemWriter(system, file_format, options)
        for file in trajectories:
            self._writer.check(file)
        self._topology = system or Topology(trajectories[0])

    @naming_trajectory_format()
    def files(self, states: Sequence[State], rows: StateRows, first_row: int | None) -> dict[Path, Content]:
        """Return the contents of the structures and of picked.csv, by their paths. Warn of each state without a frame.

        `rows` are those behind the `states`, and `first_row` is the first frame's row if the user has given it.
        """
        paired = pair_frames(rows, self._trajectories, self._topology, self._options, first_row)
        *paths, table_path = structure_paths(self._folder, [state.name for state in states], self._writer.file_format)
        populations = _known_populations(states, rows)
        files = {}
        entries = []
        for number, place in _chosen_rows(states, rows, paired).items():
            entry = {"structure": paths[number].name, **_origin(paired, place), **_values(rows, place)}
            entry["free_energy"] = float(states[number].free_energy)
            entry["population"] = float(populations[number])
            entry["state"] = states[number].name
            entries.append(entry)
            files[paths[number]] = self._writer.content(entry["file"], entry["frame"])
        if not entries:
            raise PcavarsError(f"no frame of {listing(self._trajectories)} can stand for any state. {_MORE_FRAMES}")
        files[table_path] = csv_text({title: [entry[title] for entry in entries] for title in entries[0]})
        return files


def structure_paths(folder: Path, state_names: Sequence[str], file_format: str) -> list[Path]:
    """Return the path of each state's structure, and then that of picked.csv.

    A file has its state's name, with _ for all that a shell or a file system would not take as it is. Names that then
    are alike, or differ only in case, get a number.
    """
    paths = []
    taken = set()
    for name in state_names:
        plain = re.sub(r"[^\w.+-]+", "_", name).strip(".+-")[:_LONGEST_STEM] or "state"
        stem = plain
        count = 1
        while stem.casefold() in taken:
            count += 1
            stem = f"{plain}.{count}"
        taken.add(stem.casefold())
        paths.append(folder / f"{stem}.{file_format}")
    return [*paths, folder / TABLE_FILE]


def _chosen_rows(states: Sequence[State], rows: StateRows, paired: PairedFrames) -> dict[int, int]:
    """Return the place of the row that stands for each state, by the state's number. Warn where none does, or badly."""
    has_frame = paired.places >= 0
    chosen = {}
    for number, state in enumerate(states):
        found = rows.representative(number, has_frame)
        is_inside = rows.labels == number
        lacking = f"the state {state.name} gets no structure"
        if not is_inside.any():
            warn(f"{lacking}, since no row in use lies in it")
        elif not (is_inside & has_frame).any():
            warn(f"{lacking}, since none of its {is_inside.sum():,} rows in use has a frame. {_MORE_FRAMES}")
        elif found is None:
            warn(f"{lacking}, since its stored frames have next to no weight. {_MORE_FRAMES}")
        else:
            chosen[number] = found.place
            if found.distance > _FAR_FROM_MINIMUM * np.sqrt(len(rows.names)):
                warn(
                    f"the best frame of the state {state.name} lies {found.distance:.1f} standard deviations from its "
                    f"minimum. {_MORE_FRAMES}"
                )
    return chosen


def _known_populations(states: Sequence[State], rows: StateRows) -> Floats:
    """Return each state's share (S,) of all weight; NaN for all, if a state with weight has no free energy."""
    is_unknown = np.isnan([state.free_energy for state in states]) & (rows.populations > 0)
    if is_unknown.any():
        return np.full(len(states), np.nan)
    return rows.populations


def _origin(paired: PairedFrames, place: int) -> dict[str, Any]:
    """Return the file, the number in it and the time of the frame that belongs to the row at this place."""
    ends = np.cumsum([len(run) for run in paired.runs])
    number = int(np.searchsorted(ends, paired.places[place], side="right"))
    run = paired.runs[number]
    frame = run.subset([paired.places[place] - ends[number] + len(run)])
    origin = frame.origins()
    times = frame.first().times if frame.times is None else frame.times
    return {"file": origin.files[origin.file_numbers[0]], "frame": int(origin.frames[0]), "time": float(times[0])}


def _values(rows: StateRows, place: int) -> dict[str, float]:
    """Return the values of the row at this place by their titles: the surface's and the states', then all other CVs."""
    table = rows.tables[rows.run_numbers[place]]
    printed = [name for each in rows.tables for name in variable_columns(each.names)]
    values = {}
    for name in dict.fromkeys([*rows.columns, *printed]):
        title = f"printed_{name}" if name in _OWN_TITLES else name
        values[title] = float(table.column(name)[rows.rows[place]]) if name in table.names else np.nan
    return values
