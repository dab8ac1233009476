"""Whether a mean structure that came as plain numbers is in nm or in Angstrom."""

from typing import NamedTuple

import numpy as np

from pcavars.geometry.periodic import image_lengths
from pcavars.io.topology.bonds import bonded_pairs
from pcavars.io.topology.topology import Topology
from pcavars.io.topology.universes import box_of, has_names_and_residues
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, warn
from pcavars.support.units import ANGSTROM

_ALPHA_STEP = 0.38  # nm between the C-alpha atoms of neighbouring residues
_BOND = 0.14  # nm, a typical covalent bond
# The ranges of a distance in the mean over its true length in nm. Averaging can only shorten a bond.
_RATIOS = {"nm": (0.5, 1.6), "A": (4.0, 16.0)}
_CLOSEST_IN_ANGSTROM = 0.7  # no two atoms are closer, so a mean whose neighbours are must be in nm
_UNIT_NAMES = {"nm": "nm", "A": "Angstrom"}


class _Yardstick(NamedTuple):
    """Pairs of atoms whose distance is known.

    Attributes:
        pairs: Rows (P, 2) of the mean.
        length: Their median distance in nm.
        atoms: What messages call the pairs.
        origin: Where messages say that the length is from.
    """

    pairs: Ints
    length: float
    atoms: str
    origin: str


def unit_of_mean(mean: Floats, given: str | None, system: Topology | None, indices: Ints, name: str) -> str:
    """Return the unit of a mean (N, 3), "nm" or "A", and warn if it was found to be Angstrom.

    `given` is the user's word, or None. `indices` (N,) are the mean's atoms in the `system`, and messages call it
    `name`. Raise if the distances contradict the user, or if neither they nor the user tell.
    """
    yardstick = None
    if system is not None:
        yardstick = _from_positions(system, indices) or _from_residues(system, indices) or _from_bonds(system, indices)
    if yardstick is None:
        return given or _unit_without_yardstick(mean, name)

    distance = np.median(np.linalg.norm(mean[yardstick.pairs[:, 0]] - mean[yardstick.pairs[:, 1]], axis=1))
    ratio = distance / yardstick.length
    found = f"{yardstick.atoms} are {distance:.3g} apart in {name}, and {yardstick.length:.3g} nm {yardstick.origin}"
    for unit, (lowest, highest) in _RATIOS.items():
        if not lowest <= ratio <= highest:
            continue
        if given not in (None, unit):
            raise PcavarsError(
                f"{found}, so the mean is in {_UNIT_NAMES[unit]}, not in {_UNIT_NAMES[given]}. "
                f"Pass --length-units {unit}"
            )
        if given is None and unit == "A":
            warn(f"{found}, so the mean is taken in Angstrom, and any eigenvalues in Angstrom^2")
        return unit
    if given is not None:
        return given
    raise PcavarsError(
        f"{found}, which fits neither nm nor Angstrom. Check that the mean is of these atoms, and was taken after the "
        "fit. If so, pass --length-units nm or --length-units A"
    )


def _unit_without_yardstick(mean: Floats, name: str) -> str:
    """Return "nm" if the atoms of a mean (N, 3) are too close for Angstrom. Else raise, since either unit fits."""
    from scipy.spatial import KDTree

    distances, _ = KDTree(mean).query(mean, k=2)
    nearest = np.median(distances[:, 1])
    if nearest < _CLOSEST_IN_ANGSTROM:
        return "nm"
    raise PcavarsError(
        f"the nearest atoms of {name} are {nearest:.3g} apart, which could be nm or Angstrom. Pass --length-units nm "
        "or --length-units A, or a structure as --topology"
    )


def _from_positions(system: Topology, indices: Ints) -> _Yardstick | None:
    """Measure from each of these atoms to the next in the topology's own structure; None if it has none."""
    timestep = getattr(getattr(system.universe, "trajectory", None), "ts", None)
    if timestep is None or not timestep.has_positions or len(indices) < 2:
        return None
    order = np.argsort(indices)
    positions = ANGSTROM * timestep.positions[indices[order]].astype(float)
    length = float(np.median(image_lengths(np.diff(positions, axis=0), box_of(timestep))))
    if not length > 0:
        return None
    return _Yardstick(np.column_stack([order[:-1], order[1:]]), length, "consecutive atoms", f"in {system.name}")


def _from_residues(system: Topology, indices: Ints) -> _Yardstick | None:
    """Pair those of these atoms that are the C-alpha atoms, or backbone beads, of neighbouring residues; or None."""
    if not has_names_and_residues(system.atoms):
        return None
    atoms = system.atoms[indices]
    order = np.argsort(indices)
    alphas = order[np.isin(atoms.names[order], ("CA", "BB"))]
    are_neighbours = np.diff(atoms.resindices[alphas]) == 1
    if not are_neighbours.any():
        return None
    pairs = np.column_stack([alphas[:-1], alphas[1:]])[are_neighbours]
    return _Yardstick(pairs, _ALPHA_STEP, "neighbouring C-alpha atoms", "in a protein")


def _from_bonds(system: Topology, indices: Ints) -> _Yardstick | None:
    """Pair those of these atoms that the topology lists as bonded; None if there are none."""
    row_of_atom = np.full(len(system), -1)
    row_of_atom[indices] = np.arange(len(indices))
    pairs = row_of_atom[bonded_pairs(system.atoms[indices])]
    pairs = pairs[(pairs >= 0).all(axis=1)]
    if not len(pairs):
        return None
    return _Yardstick(pairs, _BOND, "bonded atoms", "in a typical bond")
