"""Choosing the reader for a path, a Universe or an array, and finding the wanted atoms in it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.core.atoms import Selection
from pcavars.formats.structures import CIF_SUFFIXES, PDB_SUFFIXES, first_model, read_structure
from pcavars.formats.text import existing, format_suffix
from pcavars.formats.xtc import UnknownVariantError
from pcavars.support.aliases import Ints
from pcavars.support.errors import PcavarsError, warn
from pcavars.support.units import LENGTH_UNITS
from pcavars.trajectory.matching import by_name, by_position, is_selection_alone, same_names
from pcavars.trajectory.readers import ArrayReader, Reader, XtcReader, XyzReader


@dataclass(frozen=True)
class ReadOptions:
    """frames: of each entry. box: for arrays. length_units: of XYZ files. match and chain: see docs/build.md."""

    frames: slice | Sequence[int] | None = None
    box: Any = None
    length_units: str | None = None
    match: str = "auto"
    chain: str | None = None

    def __post_init__(self) -> None:
        if self.length_units not in (None, *LENGTH_UNITS):
            raise PcavarsError(f"expected length units 'nm' or 'A', found {self.length_units!r}")
        if self.match not in ("auto", "position", "name"):
            raise PcavarsError(f"expected match 'auto', 'position' or 'name', found {self.match!r}")


def is_mdanalysis(item: Any) -> bool:
    """Whether this is a Universe or an AtomGroup, without importing MDAnalysis to ask."""
    return hasattr(item, "universe") and hasattr(item, "atoms")


def current_frame(item: Any) -> int:
    """The frame that stands for a single structure: where a Universe is now, else the first."""
    return item.universe.trajectory.frame if is_mdanalysis(item) and hasattr(item.universe, "trajectory") else 0


def open_source(item: Any, selection: Selection, options: ReadOptions) -> tuple[Reader, Ints]:
    """A reader, and the positions in it of the selection's atoms, followed by its helpers if it has them."""
    reader: Reader
    is_path = isinstance(item, str | os.PathLike)
    if options.box is not None and (is_path or is_mdanalysis(item)):
        raise PcavarsError("a box can be given with an array only: trajectories bring their own")
    if is_path and format_suffix(item) in PDB_SUFFIXES + CIF_SUFFIXES:
        return _open_structure(existing(item), selection, options)
    if options.match == "name":
        raise PcavarsError("atoms are matched by name in PDB and mmCIF files only")
    if is_path:
        reader = open_file(existing(item), selection.system_size, options.length_units)
    elif is_mdanalysis(item):
        reader = _open_universe(item.universe)
        is_group = item is not item.universe and len(item) == len(selection)
        if is_group and not np.array_equal(np.sort(item.indices), np.sort(selection.table["index"])):
            return reader, item.indices
        if is_group:
            return reader, selection.indices if reader.n_atoms == selection.system_size else selection.table["index"]
    else:
        reader = ArrayReader(numeric_array(item), options.box)
        if is_selection_alone(selection, reader.n_atoms):
            return reader, np.arange(len(selection))
    return reader, by_position(selection, reader.n_atoms, reader.name, trusted=options.match == "position")


def open_file(path: Path, n_atoms: int, length_units: str | None) -> Reader:
    suffix = format_suffix(path)
    if suffix == ".xyz":
        return XyzReader(path, LENGTH_UNITS[length_units or "A"])
    if suffix == ".xtc":
        try:
            return XtcReader(path)
        except UnknownVariantError:
            pass
    from pcavars.trajectory.mdanalysis import FileReader, XdrReader

    return XdrReader(path) if suffix in (".xtc", ".trr") else FileReader(path, n_atoms)


def numeric_array(item: Any) -> Any:
    try:
        array = np.asarray(item)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "fiu":
        raise PcavarsError(
            f"expected a path, a Universe, an AtomGroup or an array of numbers, found {type(item).__name__}"
        )
    return array


def file_breaks(item: Any) -> list[int]:
    """The frames at which a Universe moves on to its next file."""
    if not is_mdanalysis(item):
        return []
    return list(getattr(item.universe.trajectory, "_start_frames", [0])[1:])


def plain_file(universe: Any) -> Path | None:
    """The one file behind a Universe, if reading it gives the same frames as the Universe."""
    trajectory = getattr(universe, "trajectory", None)
    if trajectory is None or type(trajectory).__name__ not in ("XTCReader", "DCDReader", "NCDFReader"):
        return None
    settings = getattr(trajectory, "_kwargs", {})
    altered = any(settings.get(name) is not None for name in ("sub", "dt", "time_offset"))
    altered = altered or trajectory.transformations or not trajectory.convert_units
    suffix_fits = format_suffix(trajectory.filename) in (".xtc", ".dcd", ".nc", ".ncdf")
    return Path(trajectory.filename) if suffix_fits and not altered else None


def _open_universe(universe: Any) -> Reader:
    from pcavars.trajectory.mdanalysis import UniverseReader, refuse_cut_dcd

    if not hasattr(universe, "trajectory"):
        raise PcavarsError("this Universe has no coordinates. Load a trajectory into it")
    if (path := plain_file(universe)) and format_suffix(path) == ".xtc":
        return open_file(path, len(universe.atoms), None)
    for part in getattr(universe.trajectory, "readers", [universe.trajectory]):
        refuse_cut_dcd(part)
    return UniverseReader(universe.trajectory)


def _open_structure(path: Path, selection: Selection, options: ReadOptions) -> tuple[Reader, Ints]:
    """A PDB file with the system's atoms in their places is a trajectory; any other structure is matched by name."""
    if format_suffix(path) in PDB_SUFFIXES and options.match != "name" and options.chain is None:
        table = first_model(path)
        if options.match == "position" or same_names(selection, table):
            reader = open_file(path, len(table), None)
            return reader, by_position(selection, reader.n_atoms, reader.name, trusted=options.match == "position")
    models = read_structure(path, options.chain)
    if options.match == "position":
        rows = [by_position(selection, len(table), str(path), trusted=True)[: len(selection)] for table, _ in models]
    else:
        names = [f"{path}, model {n + 1}," if len(models) > 1 else str(path) for n in range(len(models))]
        if not selection.system_size and options.match == "auto":
            warn(
                f"{path} does not have the variable's atoms at their serials, so they are matched by chain, "
                "residue and name"
            )
        rows = []
        for (table, _), name in zip(models, names, strict=True):
            is_repeat = rows and np.array_equal(table, models[0][0])
            rows.append(rows[0] if is_repeat else by_name(selection.table, table, name))
    positions = np.array([model[1][chosen] for model, chosen in zip(models, rows, strict=True)])
    return ArrayReader(positions, name=str(path)), np.arange(len(selection))
