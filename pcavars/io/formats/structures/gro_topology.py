"""A GRO file as GROMACS writes it, by columns: the fast path of MDAnalysis's parser, which takes all others."""

from pathlib import Path
from typing import Any

import numpy as np

from pcavars.io.formats.structures.gro import gro_box
from pcavars.io.formats.structures.topology_columns import (
    TopologyColumns,
    parse_coordinates,
    parse_fields,
    parse_integers,
    require_plain,
    text_fields,
)
from pcavars.io.formats.text_frames import TextFrame
from pcavars.support.units import ANGSTROM

_LINE_WIDTHS = (45, 69)  # without velocities and with them


def read_gro_topology(path: Path) -> TopologyColumns:
    """Read the atoms, positions and cell of a GRO file's first frame.

    Raise a ValueError unless every line keeps the usual columns.
    """
    from MDAnalysis.lib.mdamath import triclinic_box

    grid, box_line = _read_first_frame(path)
    resids = parse_integers(grid[:, :5])
    if not resids.all():  # MDAnalysis counts on from there
        raise ValueError("residue numbers that wrap")
    columns = {
        "resids": resids,
        "resnums": resids,
        "resnames": parse_fields(text_fields(grid, 5, 10), str.strip, object),
        "names": parse_fields(text_fields(grid, 10, 15), str.strip, object),
        "ids": parse_integers(grid[:, 15:20]),
        "segids": np.full(len(grid), "SYSTEM", object),
    }
    box = gro_box(TextFrame(line=0, title="", atoms=[], box=box_line), path)
    positions = parse_coordinates(grid[:, 20:44]).astype(np.float32) / np.float32(ANGSTROM)
    cell = triclinic_box(*box / ANGSTROM) if box.any() else None
    return TopologyColumns(columns, bonds=None, positions=positions, cell=cell)


def _read_first_frame(path: Path) -> tuple[Any, str]:
    """Return the atoms' lines of a GRO file's first frame as bytes (atoms, columns), and the line of its box.

    Raise a ValueError unless those lines are plain ASCII, and all of one of the usual widths.
    """
    with path.open("rb") as file:
        file.readline(1000)  # the title
        n_atoms = int(file.readline(100))
        first_line = file.readline(100)
        width = len(first_line)
        if width not in _LINE_WIDTHS or not 0 < n_atoms * width < path.stat().st_size:
            raise ValueError("not in columns")
        body = first_line + file.read((n_atoms - 1) * width)
        box_line = file.readline(1000).decode()
    require_plain(body)
    grid = np.frombuffer(body, np.uint8).reshape(n_atoms, -1)
    if (grid[:, :-1] < ord(" ")).any() or (grid[:, -1] != ord("\n")).any():
        raise ValueError("lines of different lengths")
    return grid, box_line
