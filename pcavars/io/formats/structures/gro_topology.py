"""A GRO file as GROMACS writes it, by columns: the fast path of MDAnalysis's parser, which takes all others."""

from pathlib import Path

import numpy as np

from pcavars.io.formats.structures.gro import gro_box
from pcavars.io.formats.structures.topology_columns import (
    TopologyColumns,
    coordinates,
    parsed,
    require_plain,
    text_fields,
    whole_numbers,
)
from pcavars.io.formats.text_frames import TextFrame
from pcavars.support.units import ANGSTROM

_WIDTHS = (45, 69)  # of a line, without velocities and with them


def read_gro_topology(path: Path) -> TopologyColumns:
    """Of the first frame. Raises ValueError unless every line keeps the usual columns."""
    from MDAnalysis.lib.mdamath import triclinic_box

    with path.open("rb") as file:
        file.readline(1000)
        count, first = int(file.readline(100)), file.readline(100)
        if len(first) not in _WIDTHS or not 0 < count * len(first) < path.stat().st_size:
            raise ValueError("not in columns")
        body, last = first + file.read((count - 1) * len(first)), file.readline(1000).decode()
    require_plain(body)
    grid = np.frombuffer(body, np.uint8).reshape(count, -1)
    if (grid[:, :-1] < ord(" ")).any() or (grid[:, -1] != ord("\n")).any():
        raise ValueError("lines of different lengths")
    resids = whole_numbers(grid[:, :5])
    if not resids.all():  # MDAnalysis counts on from there
        raise ValueError("residue numbers that wrap")
    columns = {
        "resids": resids,
        "resnums": resids,
        "resnames": parsed(text_fields(grid, 5, 10), str.strip, object),
        "names": parsed(text_fields(grid, 10, 15), str.strip, object),
        "ids": whole_numbers(grid[:, 15:20]),
        "segids": np.full(count, "SYSTEM", object),
    }
    box = gro_box(TextFrame(0, "", [], last), path)
    positions = coordinates(grid[:, 20:44]).astype(np.float32) / np.float32(ANGSTROM)
    return TopologyColumns(columns, None, positions, triclinic_box(*box / ANGSTROM) if box.any() else None)
