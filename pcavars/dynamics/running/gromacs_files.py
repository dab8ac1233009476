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
    """Read a GROMACS topology as grompp does, and return it with the parameters of dihedrals and CMAPs written out."""
    topology = read_gromacs_topology(path)
    _check_unread_sections(topology, path)
    write_out_dihedrals(topology, path)
    _write_out_maps(topology, path)
    return topology


def _check_unread_sections(topology: GromacsTopology, path: Path) -> None:
    """Raise if the topology at `path` has a section of forces that OpenMM would skip; of restraints, only warn."""
    names = [section.name for section in topology.sections_in_use()]
    names += [section.name for section in topology.sections if section.name == "intermolecular_interactions"]
    unread = [f"[ {name} ]" for name in dict.fromkeys(names) if name not in (*_READ_BY_OPENMM, *_WITHOUT_FORCES)]
    essential = [title for title in unread if "restraints" not in title]
    if essential:
        raise PcavarsError(
            f"OpenMM cannot read the {listing(essential)} of {path}, and would simulate another system. Run it in "
            "GROMACS, or build it in a script of your own and give that as --system"
        )
    if unread:
        warn(
            f"the {listing(unread)} of {path} do not act in OpenMM, so the run is without "
            "them. Write those that you need as a RESTRAINT in the PLUMED input"
        )


def is_charmm(topology: GromacsTopology) -> bool:
    """Return whether a topology has a CHARMM force field: by its macro, or, as CHARMM-GUI sets none, by its angles."""
    angles = (row for section in topology.sections_in_use() if section.name == "angles" for row in section.rows)
    return "_FF_CHARMM" in topology.defines or any(row[3:4] == [_UREY_BRADLEY] for row in angles)


def _write_out_maps(topology: GromacsTopology, path: Path) -> None:
    """Change the topology at `path` in place, so that each CMAP's row has its grid, if [ cmaptypes ] names residues.

    From GROMACS 2026 on, amber19sb has types such as XC-GLY and N-*, which OpenMM cannot look up.
    """
    map_types = topology.rows("cmaptypes")
    if not any("-" in word for row in map_types for word in row[:5]):
        return
    for section in topology.sections_in_use():
        if section.name != "cmap":
            continue
        type_and_residue = {row[0]: (row[1], row[3]) for row in topology.rows("atoms", section.molecule)}
        for row in section.rows:
            atoms = [type_and_residue[number] for number in row[:5]]
            grid = next((entry[5:] for entry in map_types if all(map(_fits, entry[:5], atoms))), None)
            if grid is None:
                raise PcavarsError(f"{path} has no CMAP for the atoms {' '.join(row[:5])} of {section.molecule}")
            row[5:] = grid


def _fits(pattern: str, atom: tuple[str, str]) -> bool:
    """Return whether a word of [ cmaptypes ], such as XC-GLY, stands for an atom of this type and residue name."""
    atom_type, residue = atom
    return pattern in (atom_type, f"{atom_type}-*", f"{atom_type}-{residue}")
