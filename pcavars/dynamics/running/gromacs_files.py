"""Fitting a GROMACS topology to OpenMM's reader, which passes over any section that it does not know."""

from pathlib import Path

from pcavars.dynamics.running.gromacs_dihedrals import write_out_dihedrals
from pcavars.io.formats.structures.gromacs_top import GromacsTopology, read_gromacs_topology
from pcavars.support.errors import PcavarsError, listing, warn

_READ_BY_OPENMM = (
    *("defaults", "atomtypes", "bondtypes", "pairtypes", "angletypes", "dihedraltypes", "cmaptypes", "nonbond_params"),
    *("moleculetype", "atoms", "bonds", "pairs", "angles", "dihedrals", "exclusions", "constraints", "settles", "cmap"),
    *("virtual_sites2", "virtual_sites3", "dummies2", "dummies3", "molecules"),
)
_WITHOUT_FORCES = ("system", "constrainttypes", "implicit_genborn_params")
_UREY_BRADLEY = "5"  # the function of CHARMM's angles


def read_for_openmm(path: Path) -> GromacsTopology:
    """Read a topology as grompp does, and refuse or name whatever OpenMM would leave out of it."""
    topology = read_gromacs_topology(path)
    unread = [section.name for section in topology.sections_in_use()]
    unread += [section.name for section in topology.sections if section.name == "intermolecular_interactions"]
    unread = [name for name in dict.fromkeys(unread) if name not in (*_READ_BY_OPENMM, *_WITHOUT_FORCES)]
    if essential := [f"[ {name} ]" for name in unread if "restraints" not in name]:
        raise PcavarsError(
            f"OpenMM cannot read the {listing(essential)} of {path}, and would simulate another system. Run it in "
            "GROMACS, or build it in a script of your own and give that as --system"
        )
    if unread:
        warn(
            f"the {listing(f'[ {name} ]' for name in unread)} of {path} do not act in OpenMM, so the run is without "
            "them. Write those that you need as a RESTRAINT in the PLUMED input"
        )
    write_out_dihedrals(topology, path)
    _write_out_maps(topology, path)
    return topology


def is_charmm(topology: GromacsTopology) -> bool:
    """Tell a CHARMM force field: by its macro, or by its angles, since CHARMM-GUI's files define none."""
    angles = (row for section in topology.sections_in_use() if section.name == "angles" for row in section.rows)
    return "_FF_CHARMM" in topology.defines or any(row[3:4] == [_UREY_BRADLEY] for row in angles)


def _write_out_maps(topology: GromacsTopology, path: Path) -> None:
    """Put each CMAP's grid into its own row, if the types of maps name residues.

    From GROMACS 2026 on, amber19sb has types such as XC-GLY and N-*, which OpenMM cannot look up.
    """
    maps = topology.rows("cmaptypes")
    if not any("-" in word for row in maps for word in row[:5]):
        return
    for section in topology.sections_in_use():
        if section.name != "cmap":
            continue
        atoms = {row[0]: (row[1], row[3]) for row in topology.rows("atoms", section.molecule)}
        for row in section.rows:
            five = [atoms[number] for number in row[:5]]
            grid = next((entry[5:] for entry in maps if all(map(_fits, entry[:5], five))), None)
            if grid is None:
                raise PcavarsError(f"{path} has no CMAP for the atoms {' '.join(row[:5])} of {section.molecule}")
            row[5:] = grid


def _fits(pattern: str, atom: tuple[str, str]) -> bool:
    """Whether a word such as XC-GLY stands for an atom of this type and residue."""
    atom_type, residue = atom
    return pattern in (atom_type, f"{atom_type}-*", f"{atom_type}-{residue}")
