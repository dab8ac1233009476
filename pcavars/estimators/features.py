"""Features other than coordinates, as the user asks for them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from pcavars.core.spaces import Arguments, Internal
from pcavars.formats.colvar import Colvar
from pcavars.support.aliases import Ints
from pcavars.support.errors import PcavarsError, listing
from pcavars.trajectory.topology import Topology

_MOST_PAIRS = 2_000_000


@dataclass(frozen=True)
class Dihedrals:
    """The sine and cosine of dihedrals: `atoms` (Q, 4), from 0, or by default phi and psi of the selected residues."""

    atoms: Any = None


@dataclass(frozen=True)
class Distances:
    """Distances in nm: `atoms` (P, 2), from 0, or by default all pairs of the selected atoms."""

    atoms: Any = None


@dataclass(frozen=True)
class Columns:
    """Columns of COLVAR files, by default all but the time. One that the header calls periodic gives sine and cosine.

    For arrays, `names` names the columns.
    """

    names: Sequence[str] = ()


Features: TypeAlias = Dihedrals | Distances | Columns | Sequence[Dihedrals | Distances]


def argument_space(request: Columns, table: Colvar) -> Arguments:
    names = tuple(request.names) or tuple(name for name in table.names if name != "time")
    if not names or len(set(names)) < len(names):
        raise PcavarsError(f"expected one or more columns of {table.file}, each once; found {listing(names) or 'none'}")
    return Arguments(names, table.periods[table.slots(names)], np.zeros(0))


def internal_space(requests: Sequence[Any], topology: Topology, selected: Any, periodic: bool) -> Internal:
    """`selected` gives the indices of the selection when called, which only the defaults need."""
    pairs: list[Ints] = [np.zeros((0, 2), np.int64)]
    quadruples: list[Ints] = [np.zeros((0, 4), np.int64)]
    for request in requests:
        if isinstance(request, Distances):
            pairs.append(_all_pairs(selected()) if request.atoms is None else _rows(request.atoms, 2, topology))
        elif isinstance(request, Dihedrals):
            quadruples.append(
                _backbone(topology, selected()) if request.atoms is None else _rows(request.atoms, 4, topology)
            )
        else:
            raise PcavarsError(f"expected Columns alone, or any of Dihedrals and Distances; found {request!r}")
    groups = np.concatenate(pairs), np.concatenate(quadruples)
    indices = np.union1d(*groups)
    pair_rows, quadruple_rows = (np.searchsorted(indices, group) for group in groups)
    return Internal(topology.selection(indices), pair_rows, quadruple_rows, periodic)


def _rows(atoms: Any, width: int, topology: Topology) -> Ints:
    try:
        rows = np.atleast_2d(atoms)
    except ValueError:
        rows = np.zeros(0)
    if rows.shape[1:] != (width,):
        raise PcavarsError(f"expected groups of {width} atoms, found {atoms}")
    topology.select(rows.ravel())
    for row in rows[(np.diff(np.sort(rows), axis=1) == 0).any(axis=1)]:
        raise PcavarsError(f"expected {width} different atoms, found {listing(row + 1)} (from 1)")
    return rows.astype(np.int64)


def _all_pairs(indices: Ints) -> Ints:
    count = len(indices) * (len(indices) - 1) // 2
    if not 0 < count <= _MOST_PAIRS:
        raise PcavarsError(
            f"{len(indices)} atoms give {count:,} distances, expected 1 to {_MOST_PAIRS:,}. Change --select"
        )
    return indices[np.column_stack(np.triu_indices(len(indices), 1))]


def _backbone(topology: Topology, indices: Ints) -> Ints:
    """Phi and psi of the residues of these atoms. Chain ends and gaps in the numbering have none."""
    residues = topology.atoms.resindices
    nearby = np.flatnonzero(np.isin(residues, np.unique(residues[indices])[:, None] + np.array([-1, 0, 1])))
    table, chains = topology.table(nearby), topology.chains(nearby)
    rows = {key: row for row, key in enumerate(zip(residues[nearby].tolist(), table["name"].tolist(), strict=True))}
    found = []
    for residue in np.unique(residues[indices]).tolist():
        core = [(residue, "N"), (residue, "CA"), (residue, "C")]
        for keys in ([(residue - 1, "C"), *core], [*core, (residue + 1, "N")]):
            if all(key in rows for key in keys):
                atoms = [rows[key] for key in keys]
                if np.ptp(chains[atoms]) == 0 and np.ptp(table["resid"][atoms]) <= 1 and not _is_terminus(keys, rows):
                    found.append(nearby[atoms])
    if not found:
        raise PcavarsError(
            f"found no backbone dihedral (atoms N, CA, C) in the selection of {topology.name}. "
            "List the atoms of each one, as in --dihedrals 5,7,9,15"
        )
    return np.array(found)


def _is_terminus(keys: list[tuple[int, str]], rows: dict[tuple[int, str], int]) -> bool:
    """Whether the earlier residue ends a chain, which its second oxygen shows where chains have no labels."""
    return any((keys[0][0], oxygen) in rows for oxygen in ("OXT", "OT2", "OC2", "O2"))
