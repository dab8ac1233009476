"""The positions from which a new run starts: made whole, and checked against the system's atoms and bonds."""

import numpy as np
import openmm

from pcavars.dynamics.running.bonds import Bonds
from pcavars.dynamics.running.settings import SystemSettings
from pcavars.dynamics.running.system import Molecules
from pcavars.geometry.periodic import minimum_image, whole_along_bonds
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing, number_of, warn

# How far a bond may be from its length, in nm, before it is named and before it is refused. A soft one gets more.
_STRAINED, _BROKEN = 0.04, 0.08
_STRAINED_WIDTHS, _BROKEN_WIDTHS = 6, 12  # of its thermal motion
_HEAVIEST_COMMON_ATOM, _LONGEST_BETWEEN_BEADS = 35.0, 1.2  # u and nm
_DROPLET = 50  # water molecules
_LEAST_DENSITY, _MOST_DENSITY = 300.0, 1000.0  # u/nm^3; water has 600
_ORDER_CURE = "Write the structure again in the topology's order, with the program that made the topology"


def starting_positions(molecules: Molecules, bonds: Bonds, settings: SystemSettings) -> Floats:
    """Give the structure's positions (N, 3) in nm with each molecule whole, or refuse one that does not fit."""
    structure = molecules.structure
    if not np.isfinite(structure.positions).all():
        raise PcavarsError(f"{settings.structure} has coordinates that are NaN or infinite")
    is_flat = structure.has_all_bonds and not structure.positions[:, 2].any()
    if is_flat and any(len(neighbours) == 4 for neighbours in bonds.neighbours):
        raise PcavarsError(f"{settings.structure} is a flat drawing. Give a conformer in three dimensions")
    box = molecules.cutting_box
    positions = whole_along_bonds(structure.positions, bonds.links(), box)
    _require_same_chemistry(molecules, bonds, settings)
    _require_same_order(molecules, bonds, positions, box, settings)
    _check_lengths(molecules, bonds, positions, settings)
    _check_custom_links(bonds, positions, settings)
    _check_surroundings(molecules, bonds, positions, settings)
    return positions


def _require_same_chemistry(molecules: Molecules, bonds: Bonds, settings: SystemSettings) -> None:
    """Compare the elements and the bonds that an SDF or MOL2 file states with those of the system."""
    structure, source = molecules.structure, settings.system or settings.topology
    if not structure.has_all_bonds or source is None:
        return
    for atom in structure.topology.atoms():
        mass = bonds.natural_masses[atom.index]
        if atom.element and mass and abs(atom.element.mass / openmm.unit.dalton - mass) > 0.6:
            raise PcavarsError(
                f"atom {atom.index + 1} of {settings.structure} is {atom.element.name}, but has a mass of {mass:.1f} "
                f"in {source}. {_ORDER_CURE}"
            )
    stated = {frozenset((first.index, second.index)) for first, second in structure.topology.bonds()}
    for first, second in bonds.pairs.tolist():
        if frozenset((first, second)) not in stated:
            raise PcavarsError(
                f"{source} bonds the atoms {first + 1} and {second + 1}, and {settings.structure} does not. "
                f"{_ORDER_CURE}"
            )


def _require_same_order(
    molecules: Molecules, bonds: Bonds, positions: Floats, box: Floats | None, settings: SystemSettings
) -> None:
    """Refuse a structure whose names put its atoms in another order, unless the geometry shows them to be wrong.

    The atoms are not sorted here, since the numbers in the user's PLUMED input could then mean either order.
    """
    structure = molecules.structure
    if not structure.has_names or structure.topology is molecules.topology:
        return
    names = [atom.name for atom in structure.topology.atoms()]
    for residue in molecules.topology.residues():
        in_topology = {atom.name: atom.index for atom in residue.atoms()}
        in_file = {names[atom.index]: atom.index for atom in residue.atoms()}
        # For each atom of the topology, the row of the file that has its name, where that is another row.
        rows = {atom: in_file[name] for name, atom in in_topology.items() if in_file.get(name, atom) != atom}
        if not rows or _only_swaps_equals(rows, bonds):
            continue
        pairs = np.array([(atom, other) for atom in rows for other in bonds.neighbours[atom]]).reshape(-1, 2)
        by_name = np.array([rows.get(atom, atom) for atom in pairs.ravel().tolist()]).reshape(-1, 2)
        as_given, as_named = (_distances(positions, some, box).sum() for some in (pairs, by_name))
        if as_named < as_given + _STRAINED:
            atom, row = min(rows.items())
            raise PcavarsError(
                f"{settings.structure} has its atoms in another order than {settings.topology}: {bonds.name(atom)} is "
                f"atom {row + 1} there. {_ORDER_CURE}"
            )


def _only_swaps_equals(rows: dict[int, int], bonds: Bonds) -> bool:
    """Whether each atom trades places with one of the same mass and bonds, as the hydrogens of a methyl group do."""
    for atom, row in rows.items():
        moved_neighbours = {rows.get(neighbour, neighbour) for neighbour in bonds.neighbours[atom]}
        if abs(bonds.masses[atom] - bonds.masses[row]) > 0.01 or moved_neighbours != set(bonds.neighbours[row]):
            return False
    return True


def _check_lengths(molecules: Molecules, bonds: Bonds, positions: Floats, settings: SystemSettings) -> None:
    """Refuse bonds that are far from their lengths, and name those that are less so."""
    are_periodic = any(
        isinstance(force, openmm.HarmonicBondForce) and force.usesPeriodicBoundaryConditions()
        for force in molecules.system.getForces()
    )
    found = _distances(positions, bonds.pairs, molecules.box if are_periodic else None)
    are_beads = (bonds.masses[bonds.pairs] > _HEAVIEST_COMMON_ATOM).all(axis=1)
    unknown = np.where(are_beads, np.minimum(found, _LONGEST_BETWEEN_BEADS), 0.15)
    misfits = np.abs(found - np.where(np.isnan(bonds.lengths), unknown, bonds.lengths))
    widths = np.nan_to_num(np.sqrt(settings.thermal_energy / bonds.stiffnesses), nan=0.02)
    is_broken = misfits > np.maximum(_BROKEN, _BROKEN_WIDTHS * widths)
    is_strained = misfits > np.maximum(_STRAINED, _STRAINED_WIDTHS * widths)
    if not is_strained.any():
        return
    is_named = is_broken if is_broken.any() else is_strained
    worst = int(np.where(is_named, misfits, 0).argmax())
    first, second = map(bonds.name, bonds.pairs[worst].tolist())
    expected = "" if np.isnan(bonds.lengths[worst]) else f", and should be {bonds.lengths[worst]:.3f} nm"
    finding = (
        f"{settings.structure} has {number_of(int(is_named.sum()), 'bond')} of the wrong length. That between {first} "
        f"and {second} is {found[worst]:.3f} nm long{expected}"
    )
    if not is_broken.any():
        return warn(finding)
    causes = ["the atoms are in another order than in the topology", "a chain has a gap that no TER record marks"]
    if molecules.structure.box is None and molecules.box is None:
        causes.append("a box has cut the molecule, which --box then mends")
    raise PcavarsError(f"{finding}. Usually {', or '.join(causes)}")


def _check_custom_links(bonds: Bonds, positions: Floats, settings: SystemSettings) -> None:
    """Refuse consecutive particles that a custom force binds, and that lie further apart than any beads."""
    consecutive = bonds.custom_links[np.diff(bonds.custom_links, axis=1)[:, 0] == 1]
    lengths = _distances(positions, consecutive, None)
    if lengths.max(initial=0) > _LONGEST_BETWEEN_BEADS:
        first, second = map(bonds.name, consecutive[lengths.argmax()].tolist())
        raise PcavarsError(
            f"in {settings.structure} the bond between {first} and {second} is {lengths.max():.2f} nm long. "
            f"{_ORDER_CURE}"
        )


def _check_surroundings(molecules: Molecules, bonds: Bonds, positions: Floats, settings: SystemSettings) -> None:
    """Refuse bulk water without a box, and doubt a box that does not suit its content."""
    waters = sum(
        len(neighbours) == 2 and bonds.is_element(atom, "O") and bonds.natural_masses[neighbours].max() < 2
        for atom, neighbours in enumerate(bonds.neighbours)
    )
    if molecules.box is None:
        if waters >= _DROPLET and settings.solvent is None and settings.system is None:
            span = listing(f"{edge:.1f}" for edge in np.ptp(positions, axis=0))
            raise PcavarsError(
                f"{settings.structure} has {waters:,} water molecules and no box. Give a structure with its box; "
                f"or the edges in nm of a rectangular one as --box (its atoms span {span}); or --solvent vacuum, for a "
                "droplet"
            )
        return
    density = bonds.masses.sum() / np.linalg.det(molecules.box)
    if settings.box is not None and waters >= _DROPLET and not _LEAST_DENSITY / 10 < density < _MOST_DENSITY:
        raise PcavarsError(
            f"in this --box the system would have {density / 602.2:.2g} g/cm^3. Give the edges in nm; its atoms span "
            f"{listing(f'{edge:.1f}' for edge in np.ptp(positions, axis=0))}"
        )
    if density < _LEAST_DENSITY and settings.system is None:
        warn(
            f"the box of {settings.structure} is mostly empty. For a molecule on its own, pass --solvent vacuum or "
            "--solvent gbn2"
        )


def _distances(positions: Floats, pairs: Ints, box: Floats | None) -> Floats:
    vectors = positions[pairs[:, 1]] - positions[pairs[:, 0]]
    return np.linalg.norm(minimum_image(vectors[None], None if box is None else box[None])[0], axis=1)
