"""The positions from which a new run starts: made whole, and checked against the system's atoms and bonds."""

import numpy as np
import openmm

from pcavars.dynamics.running.bonds import Bonds
from pcavars.dynamics.running.settings import SystemSettings
from pcavars.dynamics.running.system import Molecules
from pcavars.geometry.periodic import image_lengths, whole_along_bonds
from pcavars.support.aliases import Floats, Ints, Mask
from pcavars.support.errors import PcavarsError, listing, number_of, warn

# How far a bond may be from its length before it is named as strained, and before it is refused as broken.
_STRAINED = 0.04  # nm
_BROKEN = 0.08  # nm
# A soft bond gets more: so many widths of its thermal motion.
_STRAINED_WIDTHS = 6
_BROKEN_WIDTHS = 12
# What is assumed of a bond between atoms whose force has an unknown form.
_USUAL_LENGTH = 0.15  # nm
_USUAL_WIDTH = 0.02  # nm
_HEAVIEST_COMMON_ATOM = 35.0  # u; bonded particles that are both heavier are taken for beads
_LONGEST_BETWEEN_BEADS = 1.2  # nm
_SAME_ELEMENT = 0.6  # u, between a mass and that of its element
_FEWEST_BULK_WATERS = 50
_LEAST_DENSITY = 300.0  # u/nm^3; water has 600
_MOST_DENSITY = 1000.0  # u/nm^3
_GRAM_PER_CM3 = 602.2  # u/nm^3
_ORDER_CURE = "Write the structure again in the topology's order, with the program that made the topology"


def starting_positions(molecules: Molecules, bonds: Bonds, settings: SystemSettings) -> Floats:
    """Return the structure's positions (N, 3) in nm with whole molecules, or raise if they do not fit the system."""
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
    """Raise if an SDF or MOL2 structure states other elements than the system has, or lacks one of its bonds."""
    structure = molecules.structure
    source = settings.system or settings.topology
    if not structure.has_all_bonds or source is None:
        return
    for atom in structure.topology.atoms():
        mass = bonds.natural_masses[atom.index]
        if atom.element and mass and abs(atom.element.mass / openmm.unit.dalton - mass) > _SAME_ELEMENT:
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
    """Raise if the structure's names put its atoms in another order than the topology has.

    It passes if the bonds at these `positions` (N, 3) in nm, in this `box`, show that only the names are wrong.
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
        pairs_as_given = np.array([(atom, other) for atom in rows for other in bonds.neighbours[atom]]).reshape(-1, 2)
        pairs_as_named = np.array([rows.get(atom, atom) for atom in pairs_as_given.ravel().tolist()]).reshape(-1, 2)
        length_as_given = _distances(positions, pairs_as_given, box).sum()
        length_as_named = _distances(positions, pairs_as_named, box).sum()
        if length_as_named < length_as_given + _STRAINED:
            atom, row = min(rows.items())
            raise PcavarsError(
                f"{settings.structure} has its atoms in another order than {settings.topology}: {bonds.name(atom)} is "
                f"atom {row + 1} there. {_ORDER_CURE}"
            )


def _only_swaps_equals(rows: dict[int, int], bonds: Bonds) -> bool:
    """Return whether each atom only trades places with one of the same mass and bonds, as a methyl's hydrogens do.

    `rows` has for each atom that is out of place the row of the file at which it stands.
    """
    for atom, row in rows.items():
        moved_neighbours = {rows.get(neighbour, neighbour) for neighbour in bonds.neighbours[atom]}
        if abs(bonds.masses[atom] - bonds.masses[row]) > 0.01 or moved_neighbours != set(bonds.neighbours[row]):
            return False
    return True


def _check_lengths(molecules: Molecules, bonds: Bonds, positions: Floats, settings: SystemSettings) -> None:
    """Raise if bonds at these `positions` (N, 3) in nm are far from their rest lengths, and warn if less far."""
    are_periodic = any(
        isinstance(force, openmm.HarmonicBondForce) and force.usesPeriodicBoundaryConditions()
        for force in molecules.system.getForces()
    )
    lengths = _distances(positions, bonds.pairs, molecules.box if are_periodic else None)
    misfits = np.abs(lengths - _expected_lengths(bonds, lengths))
    thermal_widths = np.nan_to_num(np.sqrt(settings.thermal_energy / bonds.stiffnesses), nan=_USUAL_WIDTH)
    is_broken = misfits > np.maximum(_BROKEN, _BROKEN_WIDTHS * thermal_widths)
    is_strained = misfits > np.maximum(_STRAINED, _STRAINED_WIDTHS * thermal_widths)
    if is_broken.any():
        causes = ["the atoms are in another order than in the topology", "a chain has a gap that no TER record marks"]
        if molecules.structure.box is None and molecules.box is None:
            causes.append("a box has cut the molecule, which --box then mends")
        finding = _wrong_lengths_in_words(bonds, lengths, misfits, is_broken)
        raise PcavarsError(f"{settings.structure} has {finding}. Usually {', or '.join(causes)}")
    if is_strained.any():
        warn(f"{settings.structure} has {_wrong_lengths_in_words(bonds, lengths, misfits, is_strained)}")


def _expected_lengths(bonds: Bonds, lengths: Floats) -> Floats:
    """Return the length (B,) in nm that each bond should have, given the `lengths` (B,) that they have.

    Where the rest length is unknown, atoms get a usual one, and beads may have any up to a limit.
    """
    are_beads = (bonds.masses[bonds.pairs] > _HEAVIEST_COMMON_ATOM).all(axis=1)
    assumed = np.where(are_beads, np.minimum(lengths, _LONGEST_BETWEEN_BEADS), _USUAL_LENGTH)
    return np.where(np.isnan(bonds.lengths), assumed, bonds.lengths)


def _wrong_lengths_in_words(bonds: Bonds, lengths: Floats, misfits: Floats, is_wrong: Mask) -> str:
    """Count the marked bonds (B,) in words, and describe the worst by its `lengths` and `misfits` (B,) in nm."""
    worst = int(np.where(is_wrong, misfits, 0).argmax())
    first, second = map(bonds.name, bonds.pairs[worst].tolist())
    text = (
        f"{number_of(int(is_wrong.sum()), 'bond')} of the wrong length. That between {first} and {second} is "
        f"{lengths[worst]:.3f} nm long"
    )
    if np.isnan(bonds.lengths[worst]):
        return text
    return f"{text}, and should be {bonds.lengths[worst]:.3f} nm"


def _check_custom_links(bonds: Bonds, positions: Floats, settings: SystemSettings) -> None:
    """Raise if consecutive particles that a custom force binds have `positions` further apart than any beads."""
    links = bonds.custom_links
    consecutive = links[links[:, 1] - links[:, 0] == 1]
    lengths = _distances(positions, consecutive, None)
    if lengths.max(initial=0) > _LONGEST_BETWEEN_BEADS:
        first, second = map(bonds.name, consecutive[lengths.argmax()].tolist())
        raise PcavarsError(
            f"in {settings.structure} the bond between {first} and {second} is {lengths.max():.2f} nm long. "
            f"{_ORDER_CURE}"
        )


def _check_surroundings(molecules: Molecules, bonds: Bonds, positions: Floats, settings: SystemSettings) -> None:
    """Raise if bulk water has no box, or gets an absurd density from --box; and warn of a box that is mostly empty."""
    waters = _count_waters(bonds)
    has_bulk_water = waters >= _FEWEST_BULK_WATERS
    if molecules.box is None:
        if has_bulk_water and settings.solvent is None and settings.system is None:
            raise PcavarsError(
                f"{settings.structure} has {waters:,} water molecules and no box. Give a structure with its box; "
                f"or the edges in nm of a rectangular one as --box (its atoms span {_span_in_words(positions)}); or "
                "--solvent vacuum, for a droplet"
            )
        return
    density = bonds.masses.sum() / np.linalg.det(molecules.box)
    if settings.box is not None and has_bulk_water and not _LEAST_DENSITY / 10 < density < _MOST_DENSITY:
        raise PcavarsError(
            f"in this --box the system would have {density / _GRAM_PER_CM3:.2g} g/cm^3. Give the edges in nm; its "
            f"atoms span {_span_in_words(positions)}"
        )
    if density < _LEAST_DENSITY and settings.system is None:
        warn(
            f"the box of {settings.structure} is mostly empty. For a molecule on its own, pass --solvent vacuum or "
            "--solvent gbn2"
        )


def _count_waters(bonds: Bonds) -> int:
    """Count the oxygens that are bonded to just two hydrogens."""
    return sum(
        len(neighbours) == 2 and bonds.is_element(atom, "O") and bonds.natural_masses[neighbours].max() < 2
        for atom, neighbours in enumerate(bonds.neighbours)
    )


def _span_in_words(positions: Floats) -> str:
    """Return how far positions (N, 3) extend along x, y and z, as in "1.9, 2.0, 1.9"."""
    return listing(f"{edge:.1f}" for edge in np.ptp(positions, axis=0))


def _distances(positions: Floats, pairs: Ints, box: Floats | None) -> Floats:
    """Return the distances (P,) of `pairs` (P, 2) of positions (N, 3), between the nearest images in any box (3, 3)."""
    vectors = positions[pairs[:, 1]] - positions[pairs[:, 0]]
    return image_lengths(vectors, box)
