"""Which format a trajectory has: by its first bytes, by its first lines, and only then by its name."""

import re
from pathlib import Path

from pcavars.io.formats.structures.reading import CIF_SUFFIXES, PDB_SUFFIXES
from pcavars.io.formats.text import first_lines, format_suffix
from pcavars.io.formats.trajectories.netcdf import HDF5_MAGIC
from pcavars.io.formats.trajectories.netcdf_header import NETCDF_LAYOUTS

# The names of the formats are MDAnalysis's.
_BY_MAGIC = {
    b"\0\0\x07\xcb": "XTC",
    b"\0\0\x07\xe7": "XTC",
    b"\0\0\x07\xc9": "TRR",
    **dict.fromkeys(NETCDF_LAYOUTS, "NCDF"),
}
_BY_SUFFIX = {
    "NC": "NCDF",
    "NETCDF": "NCDF",
    "MDCRD": "TRJ",
    "CRDBOX": "TRJ",
    "AMBER": "TRJ",
    "EXTXYZ": "XYZ",
    "LAMMPS": "DCD",
    "LAMMPSTRJ": "LAMMPSDUMP",
    "DUMP": "LAMMPSDUMP",
    **{suffix[1:].upper(): "PDB" for suffix in PDB_SUFFIXES},
    **{suffix[1:].upper(): "CIF" for suffix in CIF_SUFFIXES},
}
_AMBER_LINE = re.compile(r"(?:[ \d-]{3}\d\.\d{3}){3,10}")


def trajectory_format(path: Path, named: str | None = None) -> str:
    """Return MDAnalysis's name for a trajectory's format, such as "XTC". It may be one that nothing reads.

    A format that the user has `named` counts first, then the file's content, its extension, and last its name.
    """
    name = named or _format_by_content(path) or format_suffix(path) or path.name.partition(".")[0]
    name = name.lstrip(".").upper()
    return _BY_SUFFIX.get(name, name)


def _format_by_content(path: Path) -> str:
    """Name the format that a trajectory's first bytes or lines show; return "" if they show none."""
    if not path.is_file():  # a pipe can be read only once
        return ""
    with path.open("rb") as file:
        start = file.read(12)
    if start[:4] in _BY_MAGIC:
        return _BY_MAGIC[start[:4]]
    if b"CORD" in (start[4:8], start[8:]):  # after a record's length of 4 or 8 bytes
        return "DCD"
    if start.startswith(HDF5_MAGIC):
        suffix = path.suffix.lower()
        if "h5" in suffix or "hdf" in suffix:  # H5MD shares this container with NetCDF-4
            return ""
        return "NCDF"
    return _format_by_first_lines(path)


def _format_by_first_lines(path: Path) -> str:
    """Recognise a LAMMPS dump, DL_POLY's HISTORY or Amber's text trajectory by its start; return "" for any other."""
    lines = [line.rstrip() for line in first_lines(path)[:3]]
    first, second, third = [*lines, "", "", ""][:3]
    if first.startswith("ITEM: "):
        return "LAMMPSDUMP"
    if third.startswith("timestep") and len(second.split()) >= 3:
        return "HISTORY"
    if _AMBER_LINE.fullmatch(second):
        return "TRJ"
    return ""
