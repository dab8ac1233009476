"""One entry of the user's data, with the reader that suits it and the places of the wanted atoms in it."""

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
from pcavars.support.aliases import Floats, Ints, Table
from pcavars.support.errors import PcavarsError, collected_warnings, require_positive, warn
from pcavars.support.items import is_mdanalysis, numeric_array, plain_file
from pcavars.support.units import LENGTH_UNITS


@dataclass(frozen=True)
class ReadOptions:
    """The user's settings for reading trajectories.

    Attributes:
        frames: which frames of each entry to use; all by default.
        box: the periodic box of an array of positions.
        length_units: of XYZ files, "nm" or "A".
        match: how the variable's atoms are found in a file: by "position", by "name", or "auto" (see docs/data.md).
        chain: the chains or segments of a structure file or of `topology` in which to find them, as in "A,C".
        topology: of the system that the data come from, where that is not the variable's own.
        timestep: ps between stored frames, in place of the files' times.
        format: of the files, where it is not recognised.
        keep_repeats: do not drop frames whose times a restart repeats.
        by_walker: part the walkers of one table.
        separate: keep files apart that would be joined as the parts of one run.
        file_states: the state of each entry, for a discriminant. Files of different states are never joined.
        structure: the variable's own positions (N, 3) in nm, which help to find its atoms in another structure.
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
    separate: bool = False
    file_states: Sequence[str] = ()
    structure: Floats | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        require_positive(timestep=self.timestep)
        if self.length_units not in (None, *LENGTH_UNITS):
            raise PcavarsError(f"expected length units 'nm' or 'A', found {self.length_units!r}")
        if self.match not in ("auto", "position", "name"):
            raise PcavarsError(f"expected match 'auto', 'position' or 'name', found {self.match!r}")


@dataclass
class FrameSource:
    """One entry of the user's data. It opens its reader once, whatever atoms are asked of it.

    Attributes:
        item: a path, a Universe, an AtomGroup or an array.
        first_group: the AtomGroup in which the selection was made, if any.
        located: the wanted atoms' places, where they have been found by names that the item itself lacks.
    """

    item: Any
    first_group: Any = None
    located: Selection | None = None
    _readers: dict[str, Reader] = field(default_factory=dict)

    def open(self, selection: Selection, options: ReadOptions) -> tuple[Reader, Ints]:
        """Return a reader of the item, and the indices in it of the selection's atoms, then of any helpers it has."""
        is_path = isinstance(self.item, str | os.PathLike)
        if options.box is not None and (is_path or is_mdanalysis(self.item)):
            raise PcavarsError("a box can be given with an array only: trajectories bring their own")
        form = trajectory_format(existing(self.item), options.format) if is_path else ""
        trusted = options.match == "position"
        if self.located is not None:
            reader = self._reader(form, self.located.system_size, options)
            return reader, by_position(self.located, reader.n_atoms, reader.name, trusted)
        if form in ("PDB", "CIF"):
            return self._open_structure(form, selection, options)

        reader = self._reader(form, selection.system_size, options)
        if is_mdanalysis(self.item):
            return reader, self._indices_in_universe(selection, options)
        if isinstance(reader, GroReader):
            return reader, in_system(selection, reader.atoms, reader.name, options.match, options.structure)
        if options.match == "name":
            raise PcavarsError(
                f"{reader.name} names no atoms to match. Leave --match out, or give its topology, as in "
                "'pcavars project --topology'"
            )
        if not is_path and is_selection_alone(selection, reader.n_atoms):
            return reader, np.arange(len(selection))
        return reader, by_position(selection, reader.n_atoms, reader.name, trusted)

    def portable(self, selection: Selection, options: ReadOptions) -> "FrameSource":
        """Return a source of the same frames for a process that shares only files with this one, as a Dask worker does.

        A Universe is replaced by its file, with the indices that the selection's atoms have in it.
        """
        if isinstance(self.item, str | os.PathLike):
            return FrameSource(Path(self.item).absolute(), located=self.located)
        if not is_mdanalysis(self.item):
            return self
        path = plain_file(self.item.universe)
        if path is None:
            raise PcavarsError("Dask workers read files. Pass the trajectories as paths, with topology=...")
        located = self.located
        if not located:
            indices = self._indices_in_universe(selection, options)
            located = _at_indices(selection, indices, len(self.item.universe.atoms))
        return FrameSource(path.absolute(), located=located)

    def file_breaks(self) -> list[int]:
        """Return the frames at which a Universe of several files moves on to the next; none for any other item."""
        if not is_mdanalysis(self.item):
            return []
        trajectory = self.item.universe.trajectory
        files = getattr(trajectory, "readers", [trajectory])
        ends = list(accumulate(map(len, files)))
        if ends[-1] != len(trajectory):  # `continuous=True` has made them one run
            return []
        return ends[:-1]

    def _indices_in_universe(self, selection: Selection, options: ReadOptions) -> Ints:
        """Return the indices of the selection's atoms and helpers in this source's Universe or AtomGroup."""
        atoms = self.item.atoms
        universe = self.item.universe
        is_whole_system = np.array_equal(atoms.indices, np.arange(len(universe.atoms)))
        if is_whole_system and len(atoms) != len(selection):
            return in_system(
                selection, Topology(universe), "the Universe", options.match, options.structure, options.chain
            )
        return in_group(selection, atoms, self.first_group, options.match)

    def _reader(self, form: str, system_size: int, options: ReadOptions) -> Reader:
        """Return the item's reader, which is opened on first use.

        `form` is the format of a file, and "" for any other item. `system_size` is its number of atoms, or 0.
        """
        if form not in self._readers:
            if form:
                self._readers[form] = open_file(Path(self.item), form, system_size, options.length_units)
            elif is_mdanalysis(self.item):
                self._readers[form] = _open_universe(self.item.universe)
            else:
                self._readers[form] = ArrayReader(numeric_array(self.item), options.box)
        return self._readers[form]

    def _open_structure(self, form: str, selection: Selection, options: ReadOptions) -> tuple[Reader, Ints]:
        """Return a reader of this source's "PDB" or "CIF" file, and the indices in it of the selection's atoms.

        A PDB file with the system's atoms in their places is read as a trajectory. In other files each model is
        matched on its own.
        """
        path = Path(self.item)
        if form == "PDB" and options.match != "name" and options.chain is None:
            table = first_model(path)
            indices = _indices_if_in_place(selection, table, str(path), options.match)
            if indices is not None:
                return self._reader(form, len(table), options), indices
        return _read_matched_models(path, form, selection, options), np.arange(len(selection))


def _at_indices(selection: Selection, indices: Ints, system_size: int) -> Selection:
    """Return the selection in another system of `system_size` atoms, where its atoms and helpers have these indices."""
    table = selection.table.copy()
    table["index"] = indices[: len(table)]
    return Selection(table, indices[len(table) :], system_size)


def in_topology(
    selection: Selection, source: Any, match: str, structure: Floats | None = None, chain: str | None = None
) -> Selection:
    """Return the same atoms as a selection in another topology `source`, whose trajectories may be stripped too.

    `match`, `structure` and `chain` say how they are found there, as for `in_system`.
    """
    topology = Topology(source)
    indices = in_system(selection, topology, topology.name, match, structure, chain)
    return topology.selection(indices[: len(selection)], helpers=indices[len(selection) :])


def open_file(path: Path, form: str, system_size: int = 0, length_units: str | None = None) -> Reader:
    """Open a trajectory file in the format `form`: with our own reader if there is one, and else through MDAnalysis.

    `system_size` is the number of atoms, for formats that do not store it, or 0. `length_units` is for XYZ files.
    """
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
    """Return a reader of a Universe's frames. It reads the file directly if that gives the same frames."""
    if not hasattr(universe, "trajectory"):
        raise PcavarsError("this Universe has no coordinates. Load a trajectory into it")
    path = plain_file(universe)
    if path is not None:
        return open_file(path, trajectory_format(path), len(universe.atoms))
    from pcavars.io.trajectory.mdanalysis import UniverseReader

    return UniverseReader(universe.trajectory)


def _indices_if_in_place(selection: Selection, table: Table, name: str, match: str) -> Ints | None:
    """Return the indices of the selection's atoms and helpers by position in the atom `table` of the structure `name`.

    Return None, without a warning, if they cannot be placed so, or if matching as `match` says leads to other atoms.
    """
    try:
        with collected_warnings() as remarks:
            matched = in_system(selection, table, name, match)[: len(selection)]
        positional = by_position(selection, len(table), name, trusted=match == "position")
    except PcavarsError:
        return None
    if not np.array_equal(matched, positional[: len(selection)]):
        return None
    for remark in remarks:
        warn(remark)
    return positional


def _read_matched_models(path: Path, form: str, selection: Selection, options: ReadOptions) -> Reader:
    """Read all models of a "PDB" or "CIF" file, and return a reader whose frames hold just the selection's atoms."""
    models = read_structure(path, options.chain, is_cif=form == "CIF")
    tables = [table for table, _ in models]
    if options.match == "position":
        rows = [by_position(selection, len(table), str(path), trusted=True)[: len(selection)] for table in tables]
    else:
        if not selection.system_size and options.match == "auto":
            warn(
                f"{path} does not have the CV's atoms at their serials, so they are matched by chain, residue and name"
            )
        rows = _rows_by_name(selection.table, options.structure, models, path)
    frames = [positions[chosen] for (_, positions), chosen in zip(models, rows, strict=True)]
    return ArrayReader(np.array(frames), name=str(path))


def _rows_by_name(
    wanted: Table, structure: Floats | None, models: list[tuple[Table, Floats]], path: Path
) -> list[Ints]:
    """Return the rows of the `wanted` atoms in each model (atoms, positions) of the file `path`, matched by name.

    `structure` (N, 3) in nm is the shape of the wanted atoms, if it is known.
    """
    first_table = models[0][0]
    rows: list[Ints] = []
    for number, (table, positions) in enumerate(models, start=1):
        if rows and np.array_equal(table, first_table):
            rows.append(rows[0])
        else:
            name = str(path) if len(models) == 1 else f"{path}, model {number},"
            rows.append(by_name(wanted, table, name, structure, positions))
    return rows
