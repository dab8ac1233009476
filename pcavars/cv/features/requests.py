"""Features other than coordinates, as the user asks for them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np

from pcavars.cv.features.rotatable import rotatable_torsions
from pcavars.cv.features.torsions import FirstFrame, named_torsions
from pcavars.cv.spaces.arguments import Arguments
from pcavars.cv.spaces.internal import Internal
from pcavars.cv.spaces.kinds.contacts import ContactSums
from pcavars.cv.spaces.kinds.distances import PairDistances
from pcavars.cv.spaces.kinds.torsions import TorsionAngles
from pcavars.energy.records.columns import variable_columns
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.topology.topology import Topology
from pcavars.support.aliases import Ints
from pcavars.support.arguments import as_words
from pcavars.support.errors import PcavarsError, listing, warn

_MOST_PAIRS, _HIGHEST_POWER = 2_000_000, 48
_RADIUS, _TRACE_RADIUS, _LONG_RADIUS = 0.45, 0.8, 2.5  # nm


@dataclass(frozen=True)
class Dihedrals:
    """The sine and cosine of dihedral angles as features.

    Attributes:
        atoms: Indices (Q, 4) from 0; or names such as "chi1,chi2", for the selected residues; or "rotatable", for all
            rotatable bonds between selected atoms. The default is phi and psi.
    """

    atoms: Any = None


@dataclass(frozen=True)
class Distances:
    """Distances between atoms as features, in nm.

    Attributes:
        atoms: Pairs of indices (P, 2) from 0; by default all pairs of the selected atoms.
    """

    atoms: Any = None


@dataclass(frozen=True)
class Contacts:
    """Contacts as features, by PLUMED's rational switching function ``(1 - (r/r0)^nn) / (1 - (r/r0)^mm)``.

    Attributes:
        atoms: Pairs of indices (P, 2) from 0, each of which is a feature; by default all pairs of the selected atoms.
        groups: In place of pairs, two selections. They give one feature, the sum over all pairs between them.
        r0: In nm; by default 0.8 between C-alpha atoms, and otherwise 0.45.
        nn: The power in the numerator.
        mm: The power in the denominator; by default twice `nn`.
    """

    atoms: Any = None
    _: KW_ONLY
    groups: tuple[Any, Any] | None = None
    r0: float | None = None
    nn: int = 6
    mm: int | None = None


@dataclass(frozen=True)
class Columns:
    """Columns of COLVAR files as features. A column that the header calls periodic gives its sine and cosine.

    Attributes:
        names: The columns to use; by default all but the time, biases and other bookkeeping. For an array, these name
            its columns.
    """

    names: Sequence[str] = ()


Features: TypeAlias = Dihedrals | Distances | Contacts | Columns | Sequence[Dihedrals | Distances | Contacts]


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
    contacts = ContactSums()
    for request in requests:
        if isinstance(request, Distances):
            pairs.append(_all_pairs(selected()) if request.atoms is None else _rows(request.atoms, 2, topology))
        elif isinstance(request, Dihedrals) and (names := _torsion_names(request.atoms)):
            quadruples.append(_named_or_rotatable(names, topology, selected, first_frame))
        elif isinstance(request, Dihedrals):
            quadruples.append(_rows(request.atoms, 4, topology))
        elif isinstance(request, Contacts):
            contacts = contacts.joined(_contacts(request, topology, selected))
        else:
            raise PcavarsError(
                f"expected Columns alone, or any of Dihedrals, Distances and Contacts; found {request!r}"
            )
    parts = PairDistances(np.concatenate(pairs)), TorsionAngles(np.concatenate(quadruples)), contacts
    indices = np.unique(np.concatenate([part.ends.ravel() for part in parts]))
    return Internal(topology.selection(indices), tuple(part.with_rows(indices) for part in parts), periodic)


def _named_or_rotatable(names: list[str], topology: Topology, selected: Any, first_frame: FirstFrame) -> Ints:
    """Without a selection, rotatable bonds are sought in all molecules, since a ligand has no C-alpha atom."""
    others = [name for name in names if name != "rotatable"]
    named = named_torsions(others, topology, selected(), first_frame) if others else np.zeros((0, 4), np.int64)
    if others == names:
        return named
    rotatable = rotatable_torsions(topology, selected("all"), first_frame(np.arange(len(topology))))
    taken = {frozenset(torsion[1:3]) for torsion in named.tolist()}
    return np.concatenate([named, rotatable[[frozenset(torsion[1:3]) not in taken for torsion in rotatable.tolist()]]])


def _torsion_names(atoms: Any) -> list[str]:
    """None of them if `atoms` are numbers."""
    if atoms is None:
        return ["phi", "psi"]
    is_text = isinstance(atoms, str) or (isinstance(atoms, list | tuple) and all(isinstance(a, str) for a in atoms))
    return [name.lower() for name in as_words(atoms)] if is_text else []


def _contacts(request: Contacts, topology: Topology, selected: Any) -> ContactSums:
    """With atoms of the system in place of rows."""
    powers = request.nn, 2 * request.nn if request.mm is None else request.mm
    if (
        not all(isinstance(power, int | np.integer) for power in powers)
        or not 0 < powers[0] < powers[1] <= _HIGHEST_POWER
    ):
        raise PcavarsError(f"expected whole powers with 0 < nn < mm <= {_HIGHEST_POWER}, found {listing(powers)}")
    if request.r0 is not None and not (isinstance(request.r0, int | float) and 0 < request.r0 < np.inf):
        raise PcavarsError(f"expected a positive length in nm as r0, found {request.r0!r}")
    if (request.r0 or 0) > _LONG_RADIUS:
        warn(f"contacts reach to {request.r0:g} nm, which is far. If you meant Angstrom, give --switch in nm")
    if request.groups is None:
        pairs = _all_pairs(selected()) if request.atoms is None else _rows(request.atoms, 2, topology)
        owners = np.arange(len(pairs))
    else:
        if request.atoms is not None or isinstance(request.groups, str) or len(request.groups) != 2:
            raise PcavarsError("expected either pairs of atoms, or two groups")
        first, second = (np.unique(topology.select(group)) for group in request.groups)
        if len(first) * len(second) > _MOST_PAIRS or len(np.union1d(first, second)) < 2:
            raise PcavarsError(f"groups of {len(first)} and {len(second)} atoms: expected 1 to {_MOST_PAIRS:,} pairs")
        pairs = np.column_stack([np.repeat(first, len(second)), np.tile(second, len(first))])
        pairs = pairs[pairs[:, 0] != pairs[:, 1]]
        owners = np.zeros(len(pairs), np.int64)
    is_trace = (topology.table(np.unique(pairs))["name"] == "CA").all()
    radius, count = request.r0 or (_TRACE_RADIUS if is_trace else _RADIUS), owners[-1] + 1
    return ContactSums(pairs, owners, np.full(count, float(radius)), np.tile(powers, (count, 1)))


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
        raise PcavarsError(f"{len(indices)} atoms give {count:,} pairs, expected 1 to {_MOST_PAIRS:,}. Change --select")
    return indices[np.column_stack(np.triu_indices(len(indices), 1))]
