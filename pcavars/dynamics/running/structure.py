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
    """`positions` (N, 3) and the `box` (3, 3) in nm.

    topology: OpenMM's, with the names of the atoms and any bonds; None for a file of bare coordinates.
    has_names: False where those names are made up here. has_all_bonds: whether the format lists every bond.
    """

    positions: Floats
    box: Floats | None
    topology: Any = None
    has_names: bool = True
    has_all_bonds: bool = False


def read_structure(path: Path) -> Structure:
    suffix = format_suffix(existing(path))
    if suffix == ".gro":
        return _from_gro(path)
    if suffix in SDF_SUFFIXES:
        return _from_sdf(path)
    with third_party(f"cannot read {path} as a structure"), plain_copy(path, suffix) as copy:
        if suffix == ".mol2":
            return _from_mol2(copy)
        if suffix in (*CIF_SUFFIXES, *PDB_SUFFIXES):
            file = (app.PDBxFile if suffix in CIF_SUFFIXES else app.PDBFile)(str(copy))
            return Structure(_in_nm(file.positions), as_box(file.topology.getPeriodicBoxVectors()), file.topology)
        if copy.read_bytes()[:1] == b"*":
            file = app.CharmmCrdFile(str(copy))
            return Structure(_in_nm(file.positions), None, _named(file.attype, file.resname, file.resno))
        if suffix in _AMBER_SUFFIXES:
            file = app.AmberInpcrdFile(str(copy))
            return Structure(_in_nm(file.positions), as_box(file.boxVectors), has_names=False)
    raise PcavarsError(f"{path}: expected a PDB, mmCIF, GRO, SDF, MOL2, Amber restart or CHARMM coordinate file")


def as_box(vectors: Any) -> Floats | None:
    """Turn OpenMM's box vectors into an array (3, 3) in nm."""
    if vectors is None:
        return None
    return _usable(np.array([vector.value_in_unit(unit.nanometer) for vector in vectors], float))


def as_vectors(box: Floats | None) -> Any:
    """Turn a box (3, 3) in nm into OpenMM's vectors."""
    if box is None:
        return None
    return [openmm.Vec3(*row) for row in box.tolist()] * unit.nanometer


def _usable(box: Floats) -> Floats | None:
    """Reduce a box, since OpenMM wants no vector to lean by over half an edge. A placeholder gives None."""
    if real_boxes(box[None]) is None:
        return None
    for row, by in ((2, 1), (2, 0), (1, 0)):
        box[row] -= box[by] * np.rint(box[row, by] / box[by, by])
    return box


def _in_nm(positions: Any) -> Floats:
    return np.array(positions.value_in_unit(unit.nanometer), float)


def _from_gro(path: Path) -> Structure:
    """OpenMM's own reader divides by a box of zeros."""
    frame = next(gro.gro_frames(path))
    positions = gro.gro_positions(frame, list(range(len(frame.atoms))), path, 0)
    atoms = gro.gro_atoms(frame)
    topology = _named(atoms["name"].tolist(), atoms["resname"].tolist(), atoms["resid"].tolist())
    return Structure(positions, _usable(gro.gro_box(frame, path)), topology)


def _from_sdf(path: Path) -> Structure:
    """The format has no names, so the atoms become C1, C2, O1 and so on, of the residue MOL."""
    molecule = read_sdf(path)
    seen, names = Counter[str](), []
    for symbol in molecule.elements:
        seen[symbol] += 1
        names.append(f"{symbol}{seen[symbol]}")
    with third_party(f"{path} has an atom of an unknown element"):
        elements = [app.Element.getBySymbol(symbol) for symbol in molecule.elements]
    topology = _named(names, ["MOL"] * len(names), [1] * len(names), elements, molecule.bonds.tolist())
    return Structure(molecule.positions, None, topology, has_names=False, has_all_bonds=True)


def _from_mol2(path: Path) -> Structure:
    """Its atom types may be GAFF's, which MDAnalysis would take for other elements, as 'ca' for calcium."""
    import MDAnalysis

    atoms = MDAnalysis.Universe(str(path), to_guess=()).atoms
    elements = [_element_of_sybyl_type(kind) for kind in atoms.types]
    bonds = atoms.bonds.indices.tolist() if hasattr(atoms, "bonds") else []
    residues = atoms.resnames if hasattr(atoms, "resnames") else ["MOL"] * len(atoms)
    topology = _named(atoms.names, residues, atoms.resids, elements, bonds)
    return Structure(ANGSTROM * atoms.positions.astype(float), None, topology, has_all_bonds=bool(bonds))


def _element_of_sybyl_type(kind: str) -> Any:
    """Give the element of a type such as C.ar, H or Cl; and None for the types of a force field."""
    symbol, dot, _ = kind.partition(".")
    if (dot and symbol in ("C", "N", "O", "S", "P")) or kind in ("H", "F", "Cl", "Br", "I"):
        return app.Element.getBySymbol(symbol)
    return None


def _named(
    names: Sequence[str],
    residue_names: Sequence[str],
    residue_numbers: Sequence[int],
    elements: Sequence[Any] | None = None,
    bonds: Iterable[Sequence[int]] = (),
) -> Any:
    """Make a topology of OpenMM's, from one entry of each list for each atom."""
    topology = app.Topology()
    chain, atoms = topology.addChain(), list[Any]()
    residue = last = None
    for place, name in enumerate(names):
        if (current := (residue_names[place], residue_numbers[place])) != last:
            residue, last = topology.addResidue(current[0], chain, str(current[1])), current
        atoms.append(topology.addAtom(name, elements[place] if elements else None, residue))
    for first, second in bonds:
        topology.addBond(atoms[first], atoms[second])
    return topology
