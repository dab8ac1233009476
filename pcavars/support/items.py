"""Telling apart the things that users pass as frames, without importing MDAnalysis to ask."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.support.aliases import Data
from pcavars.support.errors import PcavarsError

_READER_FORMATS = {"XTCReader": "XTC", "TRRReader": "TRR", "DCDReader": "DCD", "NCDFReader": "NCDF", "PDBReader": "PDB"}


def as_list(data: Data) -> list[Any]:
    """Return the user's frames as a list with one entry for each run. Nested lists of numbers count as one array."""
    if not isinstance(data, list | tuple):
        return [data]
    if not data:
        raise PcavarsError("expected one or more trajectories, found an empty list")
    is_one_array = type(data[0]) in (list, tuple) or isinstance(data[0], int | float)
    if is_one_array:
        return [data]
    return list(data)


def is_mdanalysis(item: Any) -> bool:
    """Tell whether this is a Universe or an AtomGroup."""
    return hasattr(item, "universe") and hasattr(item, "atoms")


def current_frame(item: Any) -> int:
    """Return the number of the frame that stands for a single structure: where a Universe is now, or else 0."""
    if is_mdanalysis(item) and hasattr(item.universe, "trajectory"):
        return item.universe.trajectory.frame
    return 0


def numeric_array(item: Any) -> Any:
    """Return what the user passed as frames as an array of numbers, or raise if it is none."""
    try:
        array = np.asarray(item)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "fiu":
        raise PcavarsError(
            f"expected a path, a Universe, an AtomGroup or an array of numbers, found {type(item).__name__}"
        )
    return array


def file_behind(trajectory: Any) -> tuple[Path, str] | None:
    """Return the file and the format of an MDAnalysis reader, if it gives that file's own atoms and times; or None."""
    file_format = _READER_FORMATS.get(type(trajectory).__name__)
    settings = getattr(trajectory, "_kwargs", {})
    is_altered = any(settings.get(name) is not None for name in ("sub", "dt", "time_offset"))
    if file_format is None or is_altered or not isinstance(trajectory.filename, str | os.PathLike):
        return None
    has_own_units = type(trajectory).__module__.endswith("LAMMPS")
    file = Path(trajectory.filename)
    if has_own_units or not file.is_file():
        return None
    return file, file_format


def plain_file(universe: Any) -> Path | None:
    """Return the one file behind a Universe, if reading it gives the same frames as the Universe; or None."""
    trajectory = getattr(universe, "trajectory", None)
    found = file_behind(trajectory)
    if trajectory is None or found is None:
        return None
    file, file_format = found
    # MDAnalysis, unlike us, counts TRR frames without positions.
    if file_format in ("TRR", "PDB"):
        return None
    if trajectory.transformations or not trajectory.convert_units:
        return None
    return file
