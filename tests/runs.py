"""Short runs of `pcavars run`, and small systems for them."""

from pathlib import Path

import numpy as np
import openmm
from helpers import ALA2, cli, saved
from openmm import app

PHI = "phi: TORSION ATOMS=5,7,9,15\n"
METAD = "m: METAD ARG=phi SIGMA=0.3 HEIGHT=1 PACE=50 BIASFACTOR=8"
QUICK = ["--seed", 1, "--equilibration", 0.1, "--frame-interval", 0.1]


def run(text, ns, *words, structure=ALA2, call=cli):
    """Run job/plumed.dat, which gets this text unless it is None."""
    Path("job").mkdir(exist_ok=True)
    if text is not None:
        saved("job/plumed.dat", text)
    return call("run", structure, "--plumed", "job/plumed.dat", "--ns", ns, *QUICK, *words)


def alanine():
    """Give the topology and the positions (22, 3) in nm of alanine dipeptide."""
    pdb = app.PDBFile(str(ALA2))
    return pdb.topology, np.array(pdb.positions.value_in_unit(openmm.unit.nanometer))


def write_pdb(path, topology, positions, edge=None):
    topology.setUnitCellDimensions(edge and openmm.Vec3(edge, edge, edge))
    with open(path, "w") as file:
        app.PDBFile.writeFile(topology, 10 * positions, file)
    return Path(path)


def water_box(model="tip3p", edge=1.9):
    """Give the topology and the positions of a box of water."""
    box = app.Modeller(app.Topology(), [])
    box.addSolvent(app.ForceField(f"{model}.xml"), model=model, boxSize=openmm.Vec3(edge, edge, edge))
    return box.topology, np.array(box.positions.value_in_unit(openmm.unit.nanometer))


def write_system(path, topology, **options):
    system = app.ForceField("amber99sb.xml", "tip3p.xml").createSystem(topology, **options)
    return saved(path, openmm.XmlSerializer.serialize(system))


def write_sdf(path, topology, positions, order=None):
    """Write a V2000 file, with the atoms in this order."""
    atoms, bonds = list(topology.atoms()), list(topology.bonds())
    order = list(order or range(len(atoms)))
    lines = ["name", "", "", f"{len(atoms):3d}{len(bonds):3d}  0  0  0  0  0  0  0  0999 V2000"]
    for atom in order:
        place = "".join(f"{10 * value:10.4f}" for value in positions[atom])
        lines.append(f"{place} {atoms[atom].element.symbol:<3} 0  0")
    lines += [f"{order.index(first.index) + 1:3d}{order.index(second.index) + 1:3d}  1  0" for first, second in bonds]
    return saved(path, "\n".join([*lines, "M  END", "$$$$", ""]))
