"""Features other than coordinates, as the user asks for them, and the spaces that these requests give."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pcavars.cv.features.centres import centre_distance
from pcavars.cv.features.native_contacts import native_share
from pcavars.cv.features.rotatable import rotatable_torsions
from pcavars.cv.features.torsions import FirstFrame, named_torsions
from pcavars.cv.spaces.arguments import Arguments
from pcavars.cv.spaces.internal import KINDS, Internal
from pcavars.cv.spaces.kinds.centres import CentreDistances
from pcavars.cv.spaces.kinds.contacts import ContactSums
from pcavars.cv.spaces.kinds.distances import PairDistances
from pcavars.cv.spaces.kinds.kind import FeatureKind
from pcavars.cv.spaces.kinds.native_shares import NativeShares
from pcavars.cv.spaces.kinds.torsions import TorsionAngles
from pcavars.energy.records.columns import variable_columns
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.topology.topology import Topology
from pcavars.support.aliases import Ints
from pcavars.support.arguments import as_words
from pcavars.support.errors import PcavarsError, listing, warn

_MOST_PAIRS = 2_000_000
_HIGHEST_POWER = 48
_CONTACT_RADIUS = 0.45  # nm
_C_ALPHA_CONTACT_RADIUS = 0.8  # nm
_LONGEST_LIKELY_RADIUS = 2.5  # nm: a longer one was probably meant in Angstrom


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
class Centres:
    """The distance in nm between the centres of mass of two groups of atoms, as one feature.

    Each group is made whole. Where the masses are unknown, as for beads, all its atoms weigh the same.

    Attributes:
        first: A selection string, the name of an index group, an AtomGroup, or indices from 0.
        second: The other group, likewise.
    """

    first: Any
    second: Any


@dataclass(frozen=True)
class NativeContacts:
    """The share Q of a structure's contacts that are formed, after Best, Hummer and Eaton, as one feature.

    The contacts are those among the selected atoms; by default among all of the protein or the nucleic acid.

    Attributes:
        structure: A file, a Universe or an AtomGroup. It is matched by its sequence, so it may be numbered differently
            and lack atoms.
    """

    structure: Any


@dataclass(frozen=True)
class Columns:
    """Columns of COLVAR files as features. A column that the header calls periodic gives its sine and cosine.

    Attributes:
        names: The columns to use; by default all but the time, biases and other bookkeeping. For an array, these name
            its columns.
    """

    names: Sequence[str] = ()


_OfAtoms: TypeAlias = Dihedrals | Distances | Contacts | Centres | NativeContacts
Features: TypeAlias = _OfAtoms | Columns | Sequence[_OfAtoms]


class _System(NamedTuple):
    """The molecular system in which the atoms of a request are looked up.

    Attributes:
        topology: Its atoms.
        selected: A function that gives the indices of the atoms that the user selected. Only a request that lists no
            atoms calls it. Its optional argument is the selection to take if the user gave none.
        first_frame: A function that reads the first frame of the data, for given atoms.
    """

    topology: Topology
    selected: Callable[..., Ints]
    first_frame: FirstFrame


def argument_space(request: Columns, table: Colvar) -> Arguments:
    """Build the space of the requested columns of a table; by default, of all that are not bookkeeping."""
    names = tuple(request.names) or variable_columns(table.names)
    if not names or len(set(names)) < len(names):
        raise PcavarsError(f"expected one or more columns of {table.file}, each once; found {listing(names) or 'none'}")
    return Arguments(names, table.periods[table.slots(names)], np.zeros(0))


def internal_space(
    requests: Sequence[Any], topology: Topology, selected: Any, periodic: bool, first_frame: FirstFrame
) -> Internal:
    """Build the space of the requested internal coordinates, as yet without a walk that makes molecules whole.

    Args:
        requests: Requests such as `Dihedrals` and `Distances`, in any order.
        topology: The system that their atoms belong to.
        selected: A function that gives the indices of the selected atoms, for a request that lists no atoms.
        periodic: Whether the periodic box counts.
        first_frame: A function that reads the first frame of the data, for given atoms.
    """
    system = _System(topology, selected, first_frame)
    parts = {kind: kind() for kind in KINDS}
    for request in requests:
        members = _members_of(request, system)
        parts[type(members)] = parts[type(members)].extended(members)
    indices = np.unique(np.concatenate([part.ends.ravel() for part in parts.values()]))
    renumbered = tuple(part.with_rows(indices) for part in parts.values())
    return Internal(topology.selection(indices), renumbered, periodic)


def _members_of(request: Any, system: _System) -> FeatureKind:
    """Find the features that one request asks for, with their atoms as indices in the system."""
    for request_class, find_members in _FINDERS.items():
        if isinstance(request, request_class):
            return find_members(request, system)
    *others, last = (request_class.__name__ for request_class in _FINDERS)
    raise PcavarsError(f"expected Columns alone, or any of {', '.join(others)} and {last}; found {request!r}")


def _find_distances(request: Distances, system: _System) -> PairDistances:
    """Find the pairs of atoms whose distances a request asks for."""
    return PairDistances(_listed_or_all_pairs(request.atoms, system))


def _find_torsions(request: Dihedrals, system: _System) -> TorsionAngles:
    """Find the atoms of the torsions that a request names or lists."""
    names = _torsion_names(request.atoms)
    if names:
        return TorsionAngles(_named_or_rotatable(names, system))
    return TorsionAngles(_atom_groups(request.atoms, 4, system.topology))


def _torsion_names(atoms: Any) -> list[str]:
    """Read the `atoms` of a request as names of torsions: phi and psi for None, and none if they are indices."""
    if atoms is None:
        return ["phi", "psi"]
    is_list_of_names = isinstance(atoms, list | tuple) and all(isinstance(entry, str) for entry in atoms)
    if isinstance(atoms, str) or is_list_of_names:
        return [name.lower() for name in as_words(atoms)]
    return []


def _named_or_rotatable(names: list[str], system: _System) -> Ints:
    """Find the atoms (Q, 4) of the torsions with these names. "rotatable" adds one for each other rotatable bond."""
    topology, selected, first_frame = system
    usual_names = [name for name in names if name != "rotatable"]
    named: Ints = np.zeros((0, 4), np.int64)
    if usual_names:
        named = named_torsions(usual_names, topology, selected(), first_frame)
    if "rotatable" not in names:
        return named
    # Without a selection, rotatable bonds are sought in all molecules, since a ligand has no C-alpha atom.
    rotatable = rotatable_torsions(topology, selected("all"), first_frame(np.arange(len(topology))))
    named_bonds = {frozenset(torsion[1:3]) for torsion in named.tolist()}
    is_new = [frozenset(torsion[1:3]) not in named_bonds for torsion in rotatable.tolist()]
    return np.concatenate([named, rotatable[is_new]])


def _find_contacts(request: Contacts, system: _System) -> ContactSums:
    """Find the contacts that a request asks for: one for each pair of atoms, or one sum between two groups."""
    powers = _switch_powers(request)
    _check_radius(request.r0)
    if request.groups is None:
        pairs = _listed_or_all_pairs(request.atoms, system)
        owners = np.arange(len(pairs))
    else:
        if request.atoms is not None or isinstance(request.groups, str) or len(request.groups) != 2:
            raise PcavarsError("expected either pairs of atoms, or two groups")
        pairs = _pairs_between(request.groups, system.topology)
        owners = np.zeros(len(pairs), np.int64)
    radius = request.r0 or _default_radius(pairs, system.topology)
    count = owners[-1] + 1
    return ContactSums(pairs, owners, np.full(count, float(radius)), np.tile(powers, (count, 1)))


def _find_centres(request: Centres, system: _System) -> CentreDistances:
    """Find the two groups of a request, with the weights of their atoms."""
    return centre_distance(request.first, request.second, system.topology)


def _find_native_contacts(request: NativeContacts, system: _System) -> NativeShares:
    """Find the contacts that the selected atoms, or else those of all polymers, make in a request's structure."""
    try:
        selected = system.selected("protein or nucleic")
    except PcavarsError:
        system.selected("all")  # raises again if the user's own selection is at fault
        raise PcavarsError(
            f"found no protein or nucleic acid in {system.topology.name}. Choose the atoms of the native contacts "
            "with --select"
        ) from None
    return native_share(request.structure, system.topology, selected)


def _switch_powers(request: Contacts) -> tuple[int, int]:
    """Check and return the powers nn and mm of a request's switching function."""
    nn = request.nn
    mm = 2 * nn if request.mm is None else request.mm
    are_whole = isinstance(nn, int | np.integer) and isinstance(mm, int | np.integer)
    if not are_whole or not 0 < nn < mm <= _HIGHEST_POWER:
        raise PcavarsError(f"expected whole powers with 0 < nn < mm <= {_HIGHEST_POWER}, found {listing((nn, mm))}")
    return nn, mm


def _check_radius(r0: float | None) -> None:
    """Raise unless a switching function's `r0` is None or a positive length, and warn if it looks like Angstrom."""
    if r0 is None:
        return
    if not isinstance(r0, int | float) or not 0 < r0 < np.inf:
        raise PcavarsError(f"expected a positive length in nm as r0, found {r0!r}")
    if r0 > _LONGEST_LIKELY_RADIUS:
        warn(f"contacts reach to {r0:g} nm, which is far. If you meant Angstrom, give --switch in nm")


def _default_radius(pairs: Ints, topology: Topology) -> float:
    """Give the r0 in nm for contacts of these pairs of atoms (P, 2), which is longer if all are C-alpha atoms."""
    if (topology.table(np.unique(pairs))["name"] == "CA").all():
        return _C_ALPHA_CONTACT_RADIUS
    return _CONTACT_RADIUS


def _pairs_between(groups: tuple[Any, Any], topology: Topology) -> Ints:
    """List all pairs (P, 2) of different atoms with one from each of two selections."""
    first, second = (np.unique(topology.select(group)) for group in groups)
    if len(first) * len(second) > _MOST_PAIRS or len(np.union1d(first, second)) < 2:
        raise PcavarsError(f"groups of {len(first)} and {len(second)} atoms: expected 1 to {_MOST_PAIRS:,} pairs")
    pairs = np.column_stack([np.repeat(first, len(second)), np.tile(second, len(first))])
    return pairs[pairs[:, 0] != pairs[:, 1]]


def _listed_or_all_pairs(atoms: Any, system: _System) -> Ints:
    """Return the pairs (P, 2) that a request lists as its `atoms`, or for None all pairs of the selected atoms."""
    if atoms is not None:
        return _atom_groups(atoms, 2, system.topology)
    indices = system.selected()
    count = len(indices) * (len(indices) - 1) // 2
    if not 0 < count <= _MOST_PAIRS:
        raise PcavarsError(f"{len(indices)} atoms give {count:,} pairs, expected 1 to {_MOST_PAIRS:,}. Change --select")
    return indices[np.column_stack(np.triu_indices(len(indices), 1))]


def _atom_groups(atoms: Any, width: int, topology: Topology) -> Ints:
    """Check that `atoms` are groups of `width` different indices in the topology, and return them as rows."""
    try:
        groups = np.atleast_2d(atoms)
    except ValueError:  # groups of several lengths
        groups = np.zeros(0)
    if groups.shape[1:] != (width,):
        raise PcavarsError(f"expected groups of {width} atoms, found {atoms}")
    topology.select(groups.ravel())  # raises for an index that the system lacks
    repeats_an_atom = (np.diff(np.sort(groups), axis=1) == 0).any(axis=1)
    if repeats_an_atom.any():
        group = groups[repeats_an_atom.argmax()]
        raise PcavarsError(f"expected {width} different atoms, found {listing(group + 1)} (from 1)")
    return groups.astype(np.int64)


# For each class of request, the function that finds its features. A new request needs only an entry here.
_FINDERS: dict[type, Callable[[Any, _System], FeatureKind]] = {
    Dihedrals: _find_torsions,
    Distances: _find_distances,
    Contacts: _find_contacts,
    Centres: _find_centres,
    NativeContacts: _find_native_contacts,
}
