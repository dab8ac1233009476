"""Tables of atoms to and from the DataFrames of biopandas."""

from typing import Any

import numpy as np

from pcavars.io.atoms import atom_table
from pcavars.support.aliases import Floats, Table
from pcavars.support.units import ANGSTROM

_BIOPANDAS_NAMES = {
    "name": "atom_name",
    "resname": "residue_name",
    "resid": "residue_number",
    "chain": "chain_id",
    "icode": "insertion",
    "altloc": "alt_loc",
    "segid": "segment_id",
    "element": "element_symbol",
}
_COORDINATE_COLUMNS = ["x_coord", "y_coord", "z_coord"]


def from_dataframe(atoms: Any) -> tuple[Table, Floats]:
    """Convert a DataFrame of a PandasPdb to a table of atoms, indexed by their row, and positions (N, 3) in nm."""
    columns = {}
    for our_name, their_name in _BIOPANDAS_NAMES.items():
        if their_name in atoms:
            columns[our_name] = atoms[their_name].fillna("").to_numpy()
    is_hetero = (atoms["record_name"] == "HETATM").to_numpy()
    table = atom_table(np.arange(len(atoms)), hetero=is_hetero, **columns)
    return table, ANGSTROM * atoms[_COORDINATE_COLUMNS].to_numpy(dtype=float)


def to_dataframe(table: Table, positions: Floats, occupancy: Floats, beta: Floats) -> Any:
    """Convert atoms, their positions (N, 3) in nm and two weights (N,) to a DataFrame of a PandasPdb, in Angstrom."""
    import pandas as pd
    from biopandas.pdb.engines import pdb_records

    columns = {their_name: table[our_name] for our_name, their_name in _BIOPANDAS_NAMES.items()}
    for axis, name in enumerate(_COORDINATE_COLUMNS):
        columns[name] = np.round(positions[:, axis] / ANGSTROM, 10)
    columns |= {
        "record_name": np.where(table["hetero"], "HETATM", "ATOM"),
        "atom_number": table["index"] + 1,
        "occupancy": occupancy,
        "b_factor": beta,
        "charge": np.full(len(table), np.nan),
    }
    frame = pd.DataFrame({column["id"]: columns.get(column["id"], "") for column in pdb_records["ATOM"]})
    return frame.assign(line_idx=np.arange(len(table)))
