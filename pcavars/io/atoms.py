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
    """A table for these indices. Without names, each atom is an X in a residue of its own."""
    table = np.zeros(len(indices), ATOM)
    table["index"] = indices
    table["name"], table["resname"], table["resid"] = UNNAMED, "UNK", table["index"] + 1
    for name, column in columns.items():
        table[name] = column
    return table


def describe(atom: np.void) -> str:
    """For example ``CA of ALA 12 in chain B``."""
    return f"{atom['name']} of {describe_residue(atom)}"


def describe_residue(atom: np.void) -> str:
    chain = f" in chain {atom['chain']}" if atom["chain"] else ""
    return f"{atom['resname']} {atom['resid']}{atom['icode']}{chain}"


@dataclass(frozen=True, eq=False)
class Selection:
    """Atoms to read from a trajectory.

    table: the N atoms of the variable.
    helpers: indices of further atoms that only serve to make molecules whole.
    system_size: the number of atoms in the system, 0 where it is unknown.
    stripped: one row for each known way to strip the system: the number of atoms left, then the positions of
        `indices` among them.
    """

    table: Table
    helpers: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    system_size: int = 0
    stripped: Ints = field(default_factory=lambda: np.zeros((0, 0), np.int64))

    @property
    def indices(self) -> Ints:
        """The variable's atoms, then the helpers."""
        return np.concatenate([self.table["index"], self.helpers])

    def __len__(self) -> int:
        return len(self.table)


NO_ATOMS = Selection(np.zeros(0, ATOM))
