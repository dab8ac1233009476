"""A Source: one entry of the user's data, with the reader that suits it and the places of the wanted atoms in it."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.io.atoms import Selection
from pcavars.io.formats.structures.reading import first_model, read_structure
from pcavars.io.formats.text import existing
from pcavars.io.formats.trajectories.binary import BINARY_FORMATS
from pcavars.io.formats.trajectories.detect import trajectory_format
from pcavars.io.formats.trajectories.netcdf import restart_error
from pcavars.io.formats.trajectories.records import UnknownVariantError
from pcavars.io.topology.locating import in_group, in_system
from pcavars.io.topology.matching import by_name, by_position, is_selection_alone
from pcavars.io.topology.topology import Topology
from pcavars.io.trajectory.readers import ArrayReader, BinaryReader, GroReader, Reader, XyzReader
from pcavars.support.aliases import Ints, Table
from pcavars.support.errors import PcavarsError, collected_warnings, require_positive, warn
from pcavars.support.items import is_mdanalysis, numeric_array, plain_file
from pcavars.support.units import LENGTH_UNITS


@dataclass(frozen=True)
class ReadOptions:
    """frames: of each entry. box: for arrays. length_units: of XYZ files. match and chain: see docs/data.md.

    topology: of the system that the data come from, where that is not the variable's own.
    timestep: ps between stored frames, in place of the files' times. format: of the files, where it is not found.
    keep_repeats: do not drop frames whose times a restart repeats. by_walker: part the walkers of one table.
    """

    frames: slice | Sequence[int] | None = None
    box: Any = None
    length_units: str | None = None
    match: str = "auto"
    chain: str | None = None
    topology: Any = None
    timestep: float | None = None
    format: str | None = None
    keep_repeats: bool = False
    by_walker: bool = False

    def __post_init__(self) -> None:
        require_positive(timestep=self.timestep)
        if self.length_units not in (None, *LENGTH_UNITS):
            raise PcavarsError(f"expected length units 'nm' or 'A', found {self.length_units!r}")
        if self.match not in ("auto", "position", "name"):
            raise PcavarsError(f"expected match 'auto', 'position' or 'name', found {self.match!r}")


@dataclass
class FrameSource:
    """A path, a Universe, an AtomGroup or an array. It opens its reader once, whatever atoms are asked of it.

    first_group: the AtomGroup in which the selection was made, if any.
    located: the wanted atoms' places, where they have been found by names that the item itself lacks.
    """

    item: Any
    first_group: Any = None
    located: Selection | None = None
    _readers: dict[str, Reader] = field(default_factory=dict)

    def open(self, selection: Selection, options: ReadOptions) -> tuple[Reader, Ints]:
        """A reader, and the positions in it of the selection's atoms, followed by its helpers if it has them."""
        item, is_path = self.item, isinstance(self.item, str | os.PathLike)
        if options.box is not None and (is_path or is_mdanalysis(item)):
            raise PcavarsError("a box can be given with an array only: trajectories bring their own")
        form = trajectory_format(existing(item), options.format) if is_path else ""
        if self.located is not None:
            reader = self._reader(form, self.located.system_size, options)
            return reader, by_position(self.located, reader.n_atoms, reader.name, trusted=options.match == "position")
        if form in ("PDB", "CIF"):
            return self._open_structure(form, selection, options)
        reader = self._reader(form, selection.system_size, options)
        if is_mdanalysis(item):
            return reader, self._in_universe(selection, options.match)
        if isinstance(reader, GroReader):
            return reader, in_system(selection, reader.atoms, reader.name, options.match)
        if options.match == "name":
            raise PcavarsError(
                f"{reader.name} names no atoms to match. Leave --match out, or give its topology, as in "
                "'pcavars project --topology'"
            )
        if not is_path and is_selection_alone(selection, reader.n_atoms):
            return reader, np.arange(len(selection))
        return reader, by_position(selection, reader.n_atoms, reader.name, trusted=options.match == "position")

    def portable(self, selection: Selection, options: ReadOptions) -> "FrameSource":
        """The same for a process that shares only files with this one."""
        if isinstance(self.item, str | os.PathLike):
            return FrameSource(Path(self.item).absolute(), located=self.located)
        if not is_mdanalysis(self.item):
            return self
        path = plain_file(self.item.universe)
        if path is None:
            raise PcavarsError("Dask workers read files. Pass the trajectories as paths, with topology=...")
        size = len(self.item.universe.atoms)
        located = self.located or moved(selection, self._in_universe(selection, options.match), size)
        return FrameSource(path.absolute(), located=located)

    def file_breaks(self) -> list[int]:
        """The frames at which a Universe moves on to its next file."""
        if not is_mdanalysis(self.item):
            return []
        trajectory = self.item.universe.trajectory
        ends = list(accumulate(map(len, getattr(trajectory, "readers", [trajectory]))))
        return ends[:-1] if ends[-1] == len(trajectory) else []  # else `continuous=True` has made them one run

    def _in_universe(self, selection: Selection, match: str) -> Ints:
        atoms, universe = self.item.atoms, self.item.universe
        if np.array_equal(atoms.indices, np.arange(len(universe.atoms))) and len(atoms) != len(selection):
            return in_system(selection, Topology(universe), "the Universe", match)
        return in_group(selection, atoms, self.first_group, match)

    def _reader(self, form: str, system_size: int, options: ReadOptions) -> Reader:
        if form not in self._readers:
            if form:
                self._readers[form] = open_file(Path(self.item), form, system_size, options.length_units)
            elif is_mdanalysis(self.item):
                self._readers[form] = _open_universe(self.item.universe)
            else:
                self._readers[form] = ArrayReader(numeric_array(self.item), options.box)
        return self._readers[form]

    def _open_structure(self, form: str, selection: Selection, options: ReadOptions) -> tuple[Reader, Ints]:
        """A PDB file with the system's atoms in their places is a trajectory; other structures are matched by name."""
        path = Path(self.item)
        if form == "PDB" and options.match != "name" and options.chain is None:
            table = first_model(path)
            if (placed := _in_their_places(selection, table, str(path), options.match)) is not None:
                return self._reader(form, len(table), options), placed
        return _matched_models(path, form, selection, options), np.arange(len(selection))


def moved(selection: Selection, rows: Ints, system_size: int) -> Selection:
    """The selection in another system, where its atoms and any helpers are at `rows`."""
    table = selection.table.copy()
    table["index"] = rows[: len(table)]
    return Selection(table, rows[len(table) :], system_size)


def in_topology(selection: Selection, source: Any, match: str) -> Selection:
    """The selection in the system of another topology, whose trajectories may be stripped too."""
    topology = Topology(source)
    rows = in_system(selection, topology, topology.name, match)
    return topology.selection(rows[: len(selection)], rows[len(selection) :])


def open_file(path: Path, form: str, system_size: int = 0, length_units: str | None = None) -> Reader:
    if not path.is_file():
        raise PcavarsError(f"{path} is a pipe or a device. A trajectory is read more than once, so save it as a file")
    if form in ("RST7", "RST"):
        raise restart_error(path)
    if form == "XYZ":
        return XyzReader(path, LENGTH_UNITS[length_units or "A"])
    if form == "GRO":
        return GroReader(path)
    if form in BINARY_FORMATS:
        with suppress(UnknownVariantError):
            return BinaryReader(path, form)
    from pcavars.io.trajectory.mdanalysis import FileReader

    return FileReader(path, form, system_size)


def _open_universe(universe: Any) -> Reader:
    if not hasattr(universe, "trajectory"):
        raise PcavarsError("this Universe has no coordinates. Load a trajectory into it")
    if path := plain_file(universe):
        return open_file(path, trajectory_format(path), len(universe.atoms))
    from pcavars.io.trajectory.mdanalysis import UniverseReader

    return UniverseReader(universe.trajectory)


def _in_their_places(selection: Selection, table: Table, name: str, match: str) -> Ints | None:
    """The atoms' positions in a structure, if its names lead there too."""
    try:
        with collected_warnings() as remarks:
            rows = in_system(selection, table, name, match)[: len(selection)]
        placed = by_position(selection, len(table), name, trusted=match == "position")
    except PcavarsError:
        return None
    if not np.array_equal(rows, placed[: len(selection)]):
        return None
    for remark in remarks:
        warn(remark)
    return placed


def _matched_models(path: Path, form: str, selection: Selection, options: ReadOptions) -> Reader:
    models = read_structure(path, options.chain, is_cif=form == "CIF")
    if options.match == "position":
        rows = [by_position(selection, len(table), str(path), trusted=True)[: len(selection)] for table, _ in models]
    else:
        names = [f"{path}, model {n + 1}," if len(models) > 1 else str(path) for n in range(len(models))]
        if not selection.system_size and options.match == "auto":
            warn(
                f"{path} does not have the CV's atoms at their serials, so they are matched by chain, residue and name"
            )
        rows = []
        for (table, _), name in zip(models, names, strict=True):
            is_repeat = rows and np.array_equal(table, models[0][0])
            rows.append(rows[0] if is_repeat else by_name(selection.table, table, name))
    positions = np.array([model[1][chosen] for model, chosen in zip(models, rows, strict=True)])
    return ArrayReader(positions, name=str(path))
