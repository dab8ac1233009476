"""Features other than coordinates, as the user asks for them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from pcavars.core.snapshots import Snapshots
from pcavars.core.spaces import Arguments, Internal
from pcavars.formats.colvar import Colvar
from pcavars.sampling.columns import variable_columns
from pcavars.support.aliases import Ints
from pcavars.support.errors import PcavarsError, listing
from pcavars.trajectory.bonds import backbone_atoms, peptide_bonds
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
    """Columns of COLVAR files, by default all but the time, biases and the like.

    One that the header calls periodic gives sine and cosine. For arrays, `names` names the columns.
    """

    names: Sequence[str] = ()


# The first frame of the data, for these ascending atoms.
FirstFrame: TypeAlias = Callable[[Ints], Snapshots]
Features: TypeAlias = Dihedrals | Distances | Columns | Sequence[Dihedrals | Distances]


def argument_space(request: Columns, table: Colvar) -> Arguments:
    names = tuple(request.names) or variable_columns(table.names)
    if not names or len(set(names)) < len(names):
        raise PcavarsError(f"expected one or more columns of {table.file}, each once; found {listing(names) or 'none'}")
    return Arguments(names, table.periods[table.slots(names)], np.zeros(0))


def internal_space(
    requests: Sequence[Any], topology: Topology, selected: Any, periodic: bool, first_frame: FirstFrame
) -> Internal:
    """`selected` gives the indices of the selection when called, which only the defaults need."""
    pairs: list[Ints] = [np.zeros((0, 2), np.int64)]
    quadruples: list[Ints] = [np.zeros((0, 4), np.int64)]
    for request in requests:
        if isinstance(request, Distances):
            pairs.append(_all_pairs(selected()) if request.atoms is None else _rows(request.atoms, 2, topology))
        elif isinstance(request, Dihedrals):
            quadruples.append(
                _backbone(topology, selected(), first_frame)
                if request.atoms is None
                else _rows(request.atoms, 4, topology)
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


def _backbone(topology: Topology, indices: Ints, first_frame: FirstFrame) -> Ints:
    """Phi and psi of the residues of these atoms, wherever a peptide bond gives them their fourth atom."""
    found = []
    backbone = backbone_atoms(topology.universe) if topology.has_names else np.full((1, 3), -1)
    present = np.unique(backbone[backbone >= 0])
    if len(present):
        frame = first_frame(present)
        positions = frame.positions[0][np.searchsorted(present, backbone)]
        links = peptide_bonds(topology.universe, backbone, positions, None if frame.boxes is None else frame.boxes[0])
        before, after = ({pair[side]: pair[1 - side] for pair in links.tolist()} for side in (1, 0))
        for residue in np.unique(topology.atoms.resindices[indices]).tolist():
            own = backbone[residue].tolist()
            found += [[backbone[before[residue], 2], *own]] if residue in before and min(own) >= 0 else []
            found += [[*own, backbone[after[residue], 0]]] if residue in after and min(own) >= 0 else []
    if not found:
        raise PcavarsError(
            f"found no backbone dihedral (bonded atoms N, CA, C) in the selection of {topology.name}. "
            "List the atoms of each one, as in --dihedrals 5,7,9,15"
        )
    return np.array(found)
