"""The fast path from a GRO file, as GROMACS writes it, to the Universe that MDAnalysis would make of it."""

from pathlib import Path
from typing import Any

import numpy as np

from pcavars.formats.gro import gro_box
from pcavars.formats.text_frames import TextFrame
from pcavars.support.errors import PcavarsError
from pcavars.support.units import ANGSTROM

_FIELDS = [("resid", "S5"), ("resname", "S5"), ("name", "S5"), ("id", "S5"), ("position", "S8", 3)]
_WIDTHS = (45, 69)  # of a line, without velocities and with them
_DECIMAL_POINTS = [24, 32, 40]


def gro_universe(path: Path) -> Any:
    """None for a file that is in any way unusual."""
    try:
        with path.open("rb") as file:
            file.readline(1000)
            count, first = int(file.readline(100)), file.readline(100)
            if len(first) not in _WIDTHS or not 0 < count * len(first) < path.stat().st_size:
                return None
            body, last = first + file.read((count - 1) * len(first)), file.readline(1000).decode()
        columns = np.frombuffer(body, np.uint8).reshape(count, -1)
        is_regular = (columns[:, -1] == ord("\n")).all() and (columns[:, _DECIMAL_POINTS] == ord(".")).all()
        if not is_regular or not body.isascii() or (columns[:, :-1] < ord(" ")).any():
            return None
        rows = np.frombuffer(body, [*_FIELDS, ("rest", f"S{len(first) - 44}")])
        starts = np.append(True, (columns[1:, :10] != columns[:-1, :10]).any(axis=1))
        resids, ids, positions = (
            rows["resid"][starts].astype(int),
            rows["id"].astype(int),
            rows["position"].astype("f4"),
        )
        box = gro_box(TextFrame(0, "", [], last), path)
    except (ValueError, PcavarsError):
        return None
    if not resids.all():  # MDAnalysis counts on where the numbers wrap
        return None

    import MDAnalysis
    from MDAnalysis.lib.mdamath import triclinic_box

    universe = MDAnalysis.Universe.empty(count, len(resids), atom_resindex=np.cumsum(starts) - 1, trajectory=True)
    texts = {"names": rows["name"], "resnames": rows["resname"][starts]}
    attributes = {name: np.strings.strip(words).astype("U5").astype(object) for name, words in texts.items()}
    for name, values in (attributes | {"ids": ids, "resids": resids, "resnums": resids, "segids": ["SYSTEM"]}).items():
        universe.add_TopologyAttr(name, values)
    universe.atoms.positions = positions / np.float32(ANGSTROM)
    universe.dimensions = triclinic_box(*box / ANGSTROM) if box.any() else None
    return universe
