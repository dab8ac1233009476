"""From a topology file to a Universe."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.io.formats.structures.gro import gro_frames
from pcavars.io.formats.structures.gro_topology import read_gro_topology
from pcavars.io.formats.structures.pdb_topology import read_pdb_topology
from pcavars.io.formats.structures.psf import read_psf
from pcavars.io.formats.structures.reading import CIF_SUFFIXES, plain_copy, read_structure
from pcavars.io.formats.structures.topology_columns import TopologyColumns
from pcavars.io.formats.text import existing, format_suffix, stream_lines
from pcavars.io.formats.trajectories.binary import BINARY_FORMATS
from pcavars.io.formats.trajectories.detect import trajectory_format
from pcavars.io.formats.trajectories.records import UnknownVariantError
from pcavars.io.topology.tpr_numbers import restore_tpr_numbers
from pcavars.io.topology.universes import universe_of
from pcavars.support.aliases import PathLike
from pcavars.support.errors import PcavarsError, third_party
from pcavars.support.units import ANGSTROM

# The columns of an atom table, and MDAnalysis's names for them.
ATTRIBUTES = {
    "name": "names",
    "resname": "resnames",
    "resid": "resids",
    "chain": "chainIDs",
    "icode": "icodes",
    "element": "elements",
}
# Formats that MDAnalysis would not know by the names that engines give their files.
_FORMATS_TO_NAME = ("LAMMPSDUMP", "HISTORY", "XYZ")
_LARGEST_PDB_RESID = 9999


def read_universe(source: PathLike) -> Any:
    """Read a topology file into an MDAnalysis Universe.

    CIF files and regular GRO, PDB and PSF files go through our own faster readers, and all others through MDAnalysis's.
    """
    path = existing(source)
    if format_suffix(path) in CIF_SUFFIXES:
        return _cif_universe(path)
    form = trajectory_format(path)
    if path.is_file():  # a pipe could not be read again
        with suppress(ValueError):  # a file that is in any way unusual
            if form == "GRO":
                return universe_of(read_gro_topology(path), parting=("resids", "resnames"))
            if form == "PDB":
                return _pdb_universe(path)
            if form == "PSF":
                return universe_of(read_psf(path), parting=("resids", "resnames", "segids"), segments_by_name=True)
    return _parsed_by_mdanalysis(path, form)


def _cif_universe(path: Path) -> Any:
    """Read the first model of an mmCIF file into a Universe."""
    table, positions = read_structure(path, is_cif=True)[0]
    columns = {theirs: table[ours] for ours, theirs in ATTRIBUTES.items()}
    content = TopologyColumns(columns, positions=positions / ANGSTROM)
    return universe_of(content, parting=("chainIDs", "resids", "icodes"))


def _pdb_universe(path: Path) -> Any:
    """Read a regular PDB file into a Universe. An entry of the element column that is no element is left empty."""
    from MDAnalysis.guesser.tables import SYMB2Z

    content = read_pdb_topology(path)
    if "types" in content.columns:
        symbols = content.columns["types"].tolist()
        elements = {symbol: symbol.capitalize() for symbol in set(symbols) if symbol.capitalize() in SYMB2Z}
        content.columns["elements"] = np.array([elements.get(symbol, "") for symbol in symbols], object)
    return universe_of(content, parting=("resnums", "resnames", "icodes", "segids"))


def _parsed_by_mdanalysis(path: Path, form: str) -> Any:
    """Read a topology file of the format `form` with MDAnalysis, without its guesses, and keep only its first frame."""
    import MDAnalysis

    if form in BINARY_FORMATS:  # they hold no more than the atom count
        with suppress(UnknownVariantError):
            return MDAnalysis.Universe.empty(BINARY_FORMATS[form](path).n_atoms)
    options = {}
    if form in _FORMATS_TO_NAME:
        options = {"format": form, "topology_format": form}
    suffix = ".xyz" if form == "XYZ" else ""
    with third_party(f"cannot read {path} as a topology"), plain_copy(path, suffix) as copy:
        try:
            universe = MDAnalysis.Universe(str(copy), to_guess=(), **options)
        except Exception:
            _raise_clearer_error(path, form)
            raise
        if form == "PDB":
            _restore_residue_numbers(universe)
        elif form == "TPR":
            restore_tpr_numbers(universe, Path(copy), str(path))
        if hasattr(universe, "trajectory") and universe.trajectory.ts.has_positions:
            universe.transfer_to_memory(stop=1)  # the copy is about to go
        return universe


def _restore_residue_numbers(universe: Any) -> None:
    """Give the residues of a PDB file's Universe the four-digit numbers that stand in the file.

    MDAnalysis takes any large step down for a number that has wrapped, and counts on beyond 9999.
    """
    numbers = universe.residues.resids
    is_counted_on = numbers > _LARGEST_PDB_RESID
    if is_counted_on.any():
        universe.residues.resids = np.where(is_counted_on, numbers % (_LARGEST_PDB_RESID + 1), numbers)


def _raise_clearer_error(path: Path, form: str) -> None:
    """Raise our own error for a topology that MDAnalysis refused, if we can say more than it does; else return."""
    if form == "GRO":
        next(gro_frames(path), None)  # raises at the first faulty line
    elif format_suffix(path) == ".top":
        has_directives = any(line.lstrip().startswith(("[", "#include")) for line in stream_lines(path))
        if has_directives:
            raise PcavarsError(f"{path} is a topology for gmx grompp. Give the run's .tpr or .gro file in its place")
