"""A frame of a reference file to and from a biopandas PandasPdb."""

from dataclasses import replace
from typing import Any

import numpy as np

from pcavars.io.formats.structures.dataframes import from_dataframe, to_dataframe
from pcavars.io.formats.structures.reference_pdb import Frame, FrameBuilder, FrameLines, format_frames
from pcavars.support.errors import PcavarsError, third_party


def frame_to_pandas(frame: Frame) -> Any:
    """Convert a frame of a reference file to a PandasPdb: its atoms under "ATOM", and its remarks under "OTHERS"."""
    import pandas as pd
    from biopandas.pdb import PandasPdb

    without_atoms = Frame(
        type=frame.type, values=frame.values, listed=frame.listed, remarks=frame.remarks, headers=frame.headers
    )
    *lines, _end = (line.rstrip("\n") for line in format_frames([without_atoms]))
    others = {
        "record_name": [line[:6] for line in lines],
        "entry": [line[6:] for line in lines],
        "line_idx": range(len(lines)),
    }
    atoms = to_dataframe(frame.atoms, frame.positions, frame.occupancy, frame.beta)
    atoms["line_idx"] += len(lines)
    with third_party("cannot make a PandasPdb"):  # it warns about a file without atoms
        structure = PandasPdb().read_pdb_from_list(["END\n"])
    structure.df.update(ATOM=atoms, OTHERS=pd.DataFrame(others))
    return structure


def frame_from_pandas(structure: Any, number: int) -> Frame:
    """Convert a PandasPdb to a frame of a reference file. Errors call it the frame of this `number`."""
    import pandas as pd

    name = f"frame {number}"
    with third_party(f"expected a PandasPdb as {name}"):
        tables = structure.df
        atoms = tables["ATOM"]
        if len(tables.get("HETATM", ())):
            atoms = pd.concat([atoms, tables["HETATM"]]).sort_values("line_idx")
        table, positions = from_dataframe(atoms)
        serials, occupancy, beta = atoms[["atom_number", "occupancy", "b_factor"]].to_numpy(dtype=float).T
        other_lines = [f"{row.record_name:<6}{row.entry}" for row in tables["OTHERS"].itertuples()]
    are_finite = all(np.isfinite(column).all() for column in (positions, serials, occupancy, beta))
    if not are_finite or (serials < 1).any():
        raise PcavarsError(f"{name}: expected numbers as coordinates, occupancy and b_factor, and atom_number from 1")
    table["index"] = serials - 1

    builder = FrameBuilder(name, quirks=[])
    for line_number, line in enumerate(other_lines, 1):
        builder.add(line, line_number)
    without_atoms = builder.frame(first=None)
    return replace(without_atoms, atoms=table, positions=positions, occupancy=occupancy, beta=beta, place=FrameLines())
