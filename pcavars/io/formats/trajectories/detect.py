"""Which format a trajectory has: by its first bytes, by its first lines, and only then by its name."""

import re
from pathlib import Path

from pcavars.io.formats.structures.reading import CIF_SUFFIXES, PDB_SUFFIXES
from pcavars.io.formats.text import first_lines, format_suffix
from pcavars.io.formats.trajectories.netcdf import HDF5_MAGIC, NETCDF_LAYOUTS

# The names are MDAnalysis's.
_MAGIC = {
    b"\0\0\x07\xcb": "XTC",
    b"\0\0\x07\xe7": "XTC",
    b"\0\0\x07\xc9": "TRR",
} | dict.fromkeys(NETCDF_LAYOUTS, "NCDF")
_BY_SUFFIX = {"NC": "NCDF", "NETCDF": "NCDF", "MDCRD": "TRJ", "CRDBOX": "TRJ", "EXTXYZ": "XYZ", "LAMMPS": "DCD"}
_BY_SUFFIX |= {"LAMMPSTRJ": "LAMMPSDUMP", "DUMP": "LAMMPSDUMP", "AMBER": "TRJ"}
_BY_SUFFIX |= {suffix[1:].upper(): "PDB" for suffix in PDB_SUFFIXES} | {
    suffix[1:].upper(): "CIF" for suffix in CIF_SUFFIXES
}
_AMBER_LINE = re.compile(r"(?:[ \d-]{3}\d\.\d{3}){3,10}")


def trajectory_format(path: Path, named: str | None = None) -> str:
    """The format that the user `named`, else the one found; in capitals, and perhaps one that nothing reads."""
    name = (named or _by_content(path) or format_suffix(path) or path.name.partition(".")[0]).lstrip(".").upper()
    return _BY_SUFFIX.get(name, name)


def _by_content(path: Path) -> str:
    if not path.is_file():  # a pipe can be read only once
        return ""
    with path.open("rb") as file:
        start = file.read(12)
    if start[:4] in _MAGIC or b"CORD" in (start[4:8], start[8:]):
        return _MAGIC.get(start[:4], "DCD")
    if start.startswith(HDF5_MAGIC):  # H5MD shares this container with NetCDF-4
        return "" if "h5" in path.suffix.lower() or "hdf" in path.suffix.lower() else "NCDF"
    lines = [line.rstrip() for line in first_lines(path)[:4]] + [""] * 4
    if lines[0].startswith("ITEM: "):
        return "LAMMPSDUMP"
    if lines[2].startswith("timestep") and len(lines[1].split()) >= 3:
        return "HISTORY"
    return "TRJ" if _AMBER_LINE.fullmatch(lines[1]) else ""
