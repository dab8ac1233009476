"""The residue numbers of a GROMACS run input. The file stores them, but MDAnalysis skips them and counts from 1."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcavars.support.errors import warn

_FIRST_VERSION_WITH_NUMBERS = 63  # of the file format


class _StoredResidue(NamedTuple):
    """A residue of a molecule type, as the file stores it. `icode` is its insertion code, or ""."""

    name: str
    number: int
    icode: str


def restore_tpr_numbers(universe: Any, path: Path, name: str) -> None:
    """Give the residues of a Universe that was read from the .tpr file `path` the numbers that GROMACS gives them.

    If they cannot be read, warn, and call the file `name`.
    """
    try:
        residues = _numbered_as_by_gromacs(*_read_molecules(path))
    except Exception:  # the parts of MDAnalysis's parser that we call are no stable interface
        residues = []
    if [residue.name for residue in residues] != universe.residues.resnames.tolist():
        warn(
            f"the residue numbers of {name} cannot be read, so its residues are counted from 1, through all chains. "
            "To select by your own numbers, give the run's .gro file in its place"
        )
        return
    numbers = np.array([residue.number for residue in residues])
    universe.residues.resids = numbers
    universe.residues.resnums = numbers
    if any(residue.icode for residue in residues):
        universe.add_TopologyAttr("icodes", [residue.icode for residue in residues])


def _numbered_as_by_gromacs(kinds: list[list[_StoredResidue]], molecules: list[int]) -> list[_StoredResidue]:
    """Return all residues of a system, from those of each molecule type and the type of each molecule.

    A chain keeps its stored numbers. Molecules of one residue, such as water, count on from the highest of those,
    unless the system is one molecule.
    """
    last_number = max((residue.number for kind in kinds if len(kind) > 1 for residue in kind), default=0)
    last_number = max(last_number, 0)
    residues = []
    for kind in molecules:
        if len(kinds[kind]) == 1 and len(molecules) > 1:
            last_number += 1
            residues.append(_StoredResidue(kinds[kind][0].name, last_number, ""))
        else:
            residues += kinds[kind]
    return residues


def _read_molecules(path: Path) -> tuple[list[list[_StoredResidue]], list[int]]:
    """Read the residues of each molecule type in a .tpr file, and the index of each molecule's type."""
    from MDAnalysis.topology.tpr import setting, utils

    data = utils.TPXUnpacker(path.read_bytes())
    header = utils.read_tpxheader(data)
    version = header.fver
    if version >= setting.tpxv_AddSizeField and header.fgen >= 27:  # from GROMACS 2020 on
        data = utils.TPXUnpacker2020.from_unpacker(data)
    if header.bBox:
        utils.extract_box_info(data, version)
    utils.ndo_real(data, header.ngtc * (2 if version < 69 else 1))  # the thermostat's state
    symbols = utils.do_symtab(data)
    utils.do_symstr(data, symbols)  # the system's name
    utils.do_ffparams(data, version)

    kinds = []
    for _ in range(data.unpack_int()):
        start = data.get_position()
        kinds.append(_read_residues(data, symbols, version))
        data.set_position(start)
        utils.do_moltype(data, symbols, version)  # to get past its interactions
    molecules = []
    for _ in range(data.unpack_int()):
        block = utils.do_molblock(data)
        molecules += [block.molb_type] * block.molb_nmol
    return kinds, molecules


def _read_residues(data: Any, symbols: list[bytes], version: int) -> list[_StoredResidue]:
    """Read the residues of the molecule type at whose start MDAnalysis's unpacker `data` stands.

    `symbols` are the file's names, and `version` is that of its format.
    """
    from MDAnalysis.topology.tpr import utils

    utils.do_symstr(data, symbols)
    n_atoms = data.unpack_int()
    n_residues = data.unpack_int()
    for _ in range(n_atoms):
        utils.do_atom(data, version)
    utils.ndo_int(data, 3 * n_atoms)  # each atom's name and its two types
    residues = []
    for place in range(n_residues):
        name = symbols[data.unpack_int()].decode()
        if version < _FIRST_VERSION_WITH_NUMBERS:
            residues.append(_StoredResidue(name, place + 1, ""))
        else:
            number = data.unpack_int()
            residues.append(_StoredResidue(name, number, chr(data.unpack_uchar()).strip(" \0")))
    return residues
