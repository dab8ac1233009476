"""A system's atoms with their names, for choosing among them before anything is simulated."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcavars.dynamics.running.job import require_openmm
from pcavars.dynamics.running.settings import SystemSettings
from pcavars.geometry.periodic import real_boxes
from pcavars.io.formats.structures.reading import CIF_SUFFIXES, PDB_SUFFIXES
from pcavars.io.formats.structures.sdf import SDF_SUFFIXES
from pcavars.io.formats.text import format_suffix
from pcavars.io.snapshots import Snapshots
from pcavars.io.topology.topology import Topology
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError
from pcavars.support.units import ANGSTROM


class NamedStructure(NamedTuple):
    """A structure with the names of its atoms.

    Attributes:
        atoms: The names of the atoms and of their residues.
        frame: The positions and any box, as one frame.
    """

    atoms: Topology
    frame: Snapshots


def named_structure(settings: SystemSettings) -> NamedStructure:
    """Read the structure as its file has it, in the box that the settings give it.

    A file of bare coordinates takes its names from the topology.
    """
    if format_suffix(settings.structure) in (*PDB_SUFFIXES, *CIF_SUFFIXES, ".gro"):
        atoms, positions, box = _read_with_mdanalysis(settings.structure)
    else:
        atoms, positions, box = _read_with_openmm(settings)
    if len(atoms) != len(positions):
        raise PcavarsError(f"{settings.structure} has {len(positions)} atoms, but {atoms.name} has {len(atoms)}")
    if settings.box is not None:
        box = np.diag(np.array(settings.box, float))
    boxes = None
    if box is not None and not settings.solvent:
        boxes = real_boxes(box[None])
    return NamedStructure(atoms, Snapshots.of(positions[None], boxes))


def _read_with_mdanalysis(path: Path) -> tuple[Topology, Floats, Floats | None]:
    """Read a PDB, mmCIF or GRO file, and return its atoms, their positions (N, 3) in nm, and any box (3, 3) in nm."""
    atoms = Topology(path)
    frame = atoms.universe.trajectory.ts
    positions = ANGSTROM * frame.positions.astype(float)
    if frame.triclinic_dimensions is None:
        return atoms, positions, None
    return atoms, positions, ANGSTROM * frame.triclinic_dimensions.astype(float)


def _read_with_openmm(settings: SystemSettings) -> tuple[Topology, Floats, Floats | None]:
    """Read the structure in any format that a run takes, and return its atoms, positions (N, 3) and any box (3, 3).

    Lengths are in nm. The atoms get their names from the topology, if the settings have one.
    """
    require_openmm()
    from pcavars.dynamics.running.structure import read_structure
    from pcavars.dynamics.running.topologies import read_parameters

    structure = read_structure(settings.structure)
    if settings.topology is None:
        if structure.topology is None:
            raise PcavarsError(f"expected a PDB, mmCIF or GRO file, or a --topology for {settings.structure}")
        atoms = _as_topology(structure.topology, str(settings.structure))
    elif format_suffix(settings.structure) in (*SDF_SUFFIXES, ".mol2"):
        atoms = _as_topology(read_parameters(settings, structure).topology, str(settings.topology))
    else:
        atoms = Topology(settings.topology)
    return atoms, structure.positions, structure.box


def _as_topology(openmm_topology: Any, name: str) -> Topology:
    """Return a Topology, called `name`, with the atoms' names, the elements and the bonds of one of OpenMM's.

    MDAnalysis's own converter fails on atoms without an element.
    """
    import MDAnalysis

    atoms = list(openmm_topology.atoms())
    residues = list(openmm_topology.residues())
    residue_of_atoms = [atom.residue.index for atom in atoms]
    universe = MDAnalysis.Universe.empty(len(atoms), len(residues), atom_resindex=residue_of_atoms, trajectory=True)
    universe.add_TopologyAttr("names", [atom.name for atom in atoms])
    universe.add_TopologyAttr("resnames", [residue.name for residue in residues])
    universe.add_TopologyAttr("resids", [int(residue.id) for residue in residues])
    if all(atom.element for atom in atoms):
        universe.add_TopologyAttr("elements", [atom.element.symbol for atom in atoms])
    universe.add_bonds([(first.index, second.index) for first, second in openmm_topology.bonds()])
    topology = Topology(universe)
    topology.name = name
    return topology
