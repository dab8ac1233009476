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


def read_universe(source: PathLike) -> Any:
    path = existing(source)
    if format_suffix(path) in CIF_SUFFIXES:
        return _cif_universe(path)
    form = trajectory_format(path)
    if path.is_file():  # a pipe could not be read again
        with suppress(ValueError):  # a file that is in any way unusual
            if form == "GRO":
                return universe_of(read_gro_topology(path), ("resids", "resnames"))
            if form == "PDB":
                return _pdb_universe(path)
            if form == "PSF":
                return universe_of(read_psf(path), ("resids", "resnames", "segids"), segments_by_name=True)
    return _parsed_by_mdanalysis(path, form)


def _cif_universe(path: Path) -> Any:
    table, positions = read_structure(path, is_cif=True)[0]
    columns = {theirs: table[ours] for ours, theirs in ATTRIBUTES.items()}
    return universe_of(TopologyColumns(columns, positions=positions / ANGSTROM), ("chainIDs", "resids", "icodes"))


def _pdb_universe(path: Path) -> Any:
    from MDAnalysis.guesser.tables import SYMB2Z

    content = read_pdb_topology(path)
    if "types" in content.columns:
        symbols = content.columns["types"].tolist()
        elements = {symbol: symbol.capitalize() if symbol.capitalize() in SYMB2Z else "" for symbol in set(symbols)}
        content.columns["elements"] = np.array([elements[symbol] for symbol in symbols], object)
    return universe_of(content, ("resnums", "resnames", "icodes", "segids"))


def _parsed_by_mdanalysis(path: Path, form: str) -> Any:
    import MDAnalysis

    # Formats that MDAnalysis would not know by the names that engines give them.
    named = {"format": form, "topology_format": form} if form in ("LAMMPSDUMP", "HISTORY", "XYZ") else {}
    if form in BINARY_FORMATS:  # they hold no more than the atom count
        with suppress(UnknownVariantError):
            return MDAnalysis.Universe.empty(BINARY_FORMATS[form](path).n_atoms)
    with third_party(f"cannot read {path} as a topology"), plain_copy(path, ".xyz" if form == "XYZ" else "") as copy:
        try:
            universe = MDAnalysis.Universe(str(copy), to_guess=(), **named)
        except Exception:
            _name_the_fault(path, form)
            raise
        if form == "PDB" and universe.residues.resids.max() > 9999:
            # MDAnalysis takes any large step down for a number that has wrapped. The file has four digits.
            universe.residues.resids = np.where(
                universe.residues.resids > 9999, universe.residues.resids % 10_000, universe.residues.resids
            )
        if hasattr(universe, "trajectory") and universe.trajectory.ts.has_positions:
            universe.transfer_to_memory(stop=1)  # the copy is about to go
        return universe


def _name_the_fault(path: Path, form: str) -> None:
    """Of a file that MDAnalysis refused, where we can say more than it does."""
    if form == "GRO":
        next(gro_frames(path), None)
    elif format_suffix(path) == ".top" and any(
        line.lstrip().startswith(("[", "#include")) for line in stream_lines(path)
    ):
        raise PcavarsError(f"{path} is a topology for gmx grompp. Give the run's .tpr or .gro file in its place")
