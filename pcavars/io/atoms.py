"""Which atoms a variable uses, and what they are called."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pcavars.support.aliases import Ints, Table

# One row an atom. `index` is its position in the simulated system, from 0.
ATOM = np.dtype(
    [
        ("index", "<i8"),
        ("name", "<U8"),
        ("resname", "<U8"),
        ("resid", "<i8"),
        ("chain", "<U4"),
        ("icode", "<U1"),
        ("altloc", "<U1"),
        ("segid", "<U4"),
        ("element", "<U2"),
        ("hetero", "?"),
    ]
)
UNNAMED = "X"


def atom_table(indices: Any, **columns: Any) -> Table:
    """Make a table of the atoms with these indices, filled with the given columns, such as ``name=`` and ``resid=``.

    Without columns, each atom is an X in a residue of its own.
    """
    table = np.zeros(len(indices), ATOM)
    table["index"] = indices
    table["name"] = UNNAMED
    table["resname"] = "UNK"
    table["resid"] = table["index"] + 1
    for name, column in columns.items():
        table[name] = column
    return table


def describe(atom: np.void) -> str:
    """Name one row of an atom table for a message, as in ``CA of ALA 12 in chain B``."""
    return f"{atom['name']} of {describe_residue(atom)}"


def describe_residue(atom: np.void) -> str:
    """Name the residue of one row of an atom table for a message, as in ``ALA 12 in chain B``."""
    residue = f"{atom['resname']} {atom['resid']}{atom['icode']}"
    if atom["chain"]:
        return f"{residue} in chain {atom['chain']}"
    return residue


@dataclass(frozen=True, eq=False)
class Selection:
    """The atoms to read from a trajectory.

    Attributes:
        table: the N atoms of the variable.
        helpers: indices of further atoms that only serve to make molecules whole.
        system_size: the number of atoms in the system, 0 where it is unknown.
        stripped: one row for each known way to strip the system of solvent: the number of atoms left, then the
            positions of `indices` among them.
    """

    table: Table
    helpers: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    system_size: int = 0
    stripped: Ints = field(default_factory=lambda: np.zeros((0, 0), np.int64))

    @property
    def indices(self) -> Ints:
        """The indices in the system of the variable's atoms, followed by those of the helper atoms."""
        return np.concatenate([self.table["index"], self.helpers])

    def __len__(self) -> int:
        return len(self.table)


NO_ATOMS = Selection(np.zeros(0, ATOM))
