"""Reading the structure from which a run starts: its positions, its box, and whatever it says of its atoms."""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import openmm
from openmm import app, unit

from pcavars.geometry.periodic import real_boxes
from pcavars.io.formats.structures import gro
from pcavars.io.formats.structures.reading import CIF_SUFFIXES, PDB_SUFFIXES, plain_copy
from pcavars.io.formats.structures.sdf import SDF_SUFFIXES, read_sdf
from pcavars.io.formats.text import existing, format_suffix
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, third_party
from pcavars.support.units import ANGSTROM

_AMBER_SUFFIXES = (".inpcrd", ".rst7", ".rst", ".restrt", ".ncrst", ".crd")


class Structure(NamedTuple):
    """The N atoms of a structure file.

    Attributes:
        positions: The positions (N, 3) in nm.
        box: The box vectors (3, 3) in nm, if the file has any.
        topology: OpenMM's topology, with the names of the atoms and any bonds; None for a file of bare coordinates.
        has_names: False where the file has no names, or they are made up here.
        has_all_bonds: Whether the format lists every bond.
    """

    positions: Floats
    box: Floats | None
    topology: Any = None
    has_names: bool = True
    has_all_bonds: bool = False


def read_structure(path: Path) -> Structure:
    """Read a PDB, mmCIF, GRO, SDF, MOL2, Amber restart or CHARMM coordinate file."""
    suffix = format_suffix(existing(path))
    if suffix == ".gro":
        return _read_gro(path)
    if suffix in SDF_SUFFIXES:
        return _read_sdf(path)
    with third_party(f"cannot read {path} as a structure"), plain_copy(path, suffix) as copy:
        if suffix == ".mol2":
            return _read_mol2(copy)
        if suffix in CIF_SUFFIXES:
            return _structure_of(app.PDBxFile(str(copy)))
        if suffix in PDB_SUFFIXES:
            return _structure_of(app.PDBFile(str(copy)))
        if copy.read_bytes().startswith(b"*"):  # CHARMM's title; Amber uses the ending .crd too
            file = app.CharmmCrdFile(str(copy))
            return Structure(_in_nm(file.positions), None, _new_topology(file.attype, file.resname, file.resno))
        if suffix in _AMBER_SUFFIXES:
            file = app.AmberInpcrdFile(str(copy))
            return Structure(_in_nm(file.positions), as_box(file.boxVectors), has_names=False)
    raise PcavarsError(f"{path}: expected a PDB, mmCIF, GRO, SDF, MOL2, Amber restart or CHARMM coordinate file")


def as_box(vectors: Any) -> Floats | None:
    """Turn OpenMM's box vectors into a reduced box (3, 3) in nm. No vectors, or those of a placeholder, give None."""
    if vectors is None:
        return None
    return _reduced_box(np.array([vector.value_in_unit(unit.nanometer) for vector in vectors], float))


def as_vectors(box: Floats | None) -> Any:
    """Turn a box (3, 3) in nm into OpenMM's box vectors, and None into None."""
    if box is None:
        return None
    return [openmm.Vec3(*row) for row in box.tolist()] * unit.nanometer


def _reduced_box(box: Floats) -> Floats | None:
    """Reduce a box (3, 3) in place and return it, or return None if it is only a placeholder.

    OpenMM wants no vector to lean by over half an edge.
    """
    if real_boxes(box[None]) is None:
        return None
    for row, earlier in ((2, 1), (2, 0), (1, 0)):
        box[row] -= box[earlier] * np.rint(box[row, earlier] / box[earlier, earlier])
    return box


def _in_nm(positions: Any) -> Floats:
    """Turn OpenMM's positions, which carry a unit, into an array (N, 3) in nm."""
    return np.array(positions.value_in_unit(unit.nanometer), float)


def _structure_of(file: Any) -> Structure:
    """Return the positions, the box and the topology of OpenMM's PDBFile or PDBxFile."""
    return Structure(_in_nm(file.positions), as_box(file.topology.getPeriodicBoxVectors()), file.topology)


def _read_gro(path: Path) -> Structure:
    """Read the first frame of a GRO file. OpenMM's own reader would divide by a box of zeros."""
    frame = next(gro.gro_frames(path))
    positions = gro.gro_positions(frame, list(range(len(frame.atoms))), path, 0)
    atoms = gro.gro_atoms(frame)
    topology = _new_topology(atoms["name"].tolist(), atoms["resname"].tolist(), atoms["resid"].tolist())
    return Structure(positions, _reduced_box(gro.gro_box(frame, path)), topology)


def _read_sdf(path: Path) -> Structure:
    """Read an SDF file. The format has no names, so the atoms become C1, C2, O1 and so on, of the residue MOL."""
    molecule = read_sdf(path)
    counts = Counter[str]()
    names = []
    for symbol in molecule.elements:
        counts[symbol] += 1
        names.append(f"{symbol}{counts[symbol]}")
    with third_party(f"{path} has an atom of an unknown element"):
        elements = [app.Element.getBySymbol(symbol) for symbol in molecule.elements]
    topology = _new_topology(names, ["MOL"] * len(names), [1] * len(names), elements, molecule.bonds.tolist())
    return Structure(molecule.positions, None, topology, has_names=False, has_all_bonds=True)


def _read_mol2(path: Path) -> Structure:
    """Read a MOL2 file, and take elements only from Sybyl's atom types.

    Its types may be GAFF's, which MDAnalysis would take for other elements, as 'ca' for calcium.
    """
    import MDAnalysis

    atoms = MDAnalysis.Universe(str(path), to_guess=()).atoms
    elements = [_element_of_sybyl_type(kind) for kind in atoms.types]
    bonds = atoms.bonds.indices.tolist() if hasattr(atoms, "bonds") else []
    residue_names = getattr(atoms, "resnames", ["MOL"] * len(atoms))
    topology = _new_topology(atoms.names, residue_names, atoms.resids, elements, bonds)
    return Structure(ANGSTROM * atoms.positions.astype(float), None, topology, has_all_bonds=bool(bonds))


def _element_of_sybyl_type(kind: str) -> Any:
    """Return OpenMM's element for an atom type such as C.ar, H or Cl; and None for the types of a force field."""
    symbol, dot, _ = kind.partition(".")
    if (dot and symbol in ("C", "N", "O", "S", "P")) or kind in ("H", "F", "Cl", "Br", "I"):
        return app.Element.getBySymbol(symbol)
    return None


def _new_topology(
    names: Sequence[str],
    residue_names: Sequence[str],
    residue_numbers: Sequence[int],
    elements: Sequence[Any] | None = None,
    bonds: Iterable[Sequence[int]] = (),
) -> Any:
    """Return an OpenMM topology of one chain, from an entry of each list for each atom, and `bonds` between indices."""
    if elements is None:
        elements = [None] * len(names)
    topology = app.Topology()
    chain = topology.addChain()
    atoms = []
    previous_residue = None
    for name, residue_name, number, element in zip(names, residue_names, residue_numbers, elements, strict=True):
        if (residue_name, number) != previous_residue:
            residue = topology.addResidue(residue_name, chain, str(number))
            previous_residue = (residue_name, number)
        atoms.append(topology.addAtom(name, element, residue))
    for first, second in bonds:
        topology.addBond(atoms[first], atoms[second])
    return topology
