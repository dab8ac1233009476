"""A quick look at a structure file: whether it holds one structure or several, and whether they were simulated."""

import os
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from pcavars.io.formats.structures.gro import gro_atoms, gro_frames
from pcavars.io.formats.structures.pdb_atoms import FRAME_END, is_atom_record
from pcavars.io.formats.structures.reading import CIF_SUFFIXES, PDB_SUFFIXES, first_model, read_structure
from pcavars.io.formats.text import format_suffix, is_number, stream_lines
from pcavars.io.formats.text_frames import title_times
from pcavars.support.aliases import Table
from pcavars.support.errors import collected_warnings

_PLACEHOLDER_EDGE = 1.0  # Angstrom: the PDB gives this cube to a structure without a cell


class StructureFile(NamedTuple):
    """What the start of a PDB, mmCIF or GRO file tells about it.

    Attributes:
        path: The file.
        form: "PDB", "CIF" or "GRO".
        is_single: Whether it holds one model or frame only.
        is_experimental: Whether it states an experimental method or a crystal's space group. Its cell is then no box
            that has wrapped its molecules, and its models have no order in time.
        is_simulated: Whether it has a periodic box or a time.
    """

    path: Path
    form: str
    is_single: bool
    is_experimental: bool = False
    is_simulated: bool = False

    def atoms(self) -> Table:
        """Read the table of the atoms in the first model."""
        if self.form == "PDB":
            return first_model(self.path)
        if self.form == "GRO":
            return gro_atoms(next(gro_frames(self.path)))
        with collected_warnings():  # of alternate locations, which are reported where the positions are read
            return read_structure(self.path, is_cif=True)[0][0]


def survey(item: Any) -> StructureFile | None:
    """Look at a PDB, mmCIF or GRO file, compressed or not. Return None for any other file, an array or a Universe."""
    if not isinstance(item, str | os.PathLike) or not Path(item).is_file():
        return None
    path = Path(item)
    suffix = format_suffix(path)
    if suffix in PDB_SUFFIXES:
        return _survey_pdb(path)
    if suffix in CIF_SUFFIXES:
        return _survey_cif(path)
    if suffix == ".gro":
        n_frames = len(list(islice(gro_frames(path), 2)))
        return StructureFile(path, "GRO", is_single=n_frames < 2, is_simulated=True)
    return None


def _survey_pdb(path: Path) -> StructureFile:
    """Read a PDB file up to the first atom of its second model."""
    header = []
    has_atoms = False
    has_ended = False
    is_single = True
    for line in stream_lines(path):
        if is_atom_record(line):
            if has_ended:
                is_single = False
                break
            has_atoms = True
        elif not has_atoms:
            header.append(line)
        elif FRAME_END.match(line) or line.startswith("MODEL"):
            has_ended = True

    titles = "".join(line for line in header if line.startswith(("TITLE", "HEADER")))
    if title_times([titles]) is not None:
        return StructureFile(path, "PDB", is_single, is_simulated=True)
    cell = next((line for line in header if line.startswith("CRYST1")), "")
    has_symmetry = cell[55:66].strip()[:1].isalpha() and cell[55:66].split()[:2] not in (["P", "1"], ["P1"])
    has_symmetry |= cell[55:66].split()[:2] == ["P", "1"] and len(cell[55:66].split()) == 4  # as in P 1 21 1
    if has_symmetry or any(line.startswith("EXPDTA") for line in header):
        return StructureFile(path, "PDB", is_single, is_experimental=True)
    edges = [float(word) for word in cell.split()[1:4] if is_number(word)]
    return StructureFile(path, "PDB", is_single, is_simulated=max(edges, default=0) > _PLACEHOLDER_EDGE)


def _survey_cif(path: Path) -> StructureFile:
    """Read an mmCIF file's method, and the numbers of the models in which its rows of atoms lie."""
    columns = []
    models = set()
    is_experimental = False
    for line in stream_lines(path):
        words = line.split()
        if line.startswith("_exptl.method"):
            is_experimental = True
        elif line.startswith("_atom_site."):
            columns.append(words[0])
        elif "_atom_site.pdbx_PDB_model_num" in columns and len(words) == len(columns) and is_atom_record(line):
            models.add(words[columns.index("_atom_site.pdbx_PDB_model_num")])
    return StructureFile(path, "CIF", len(models) < 2, is_experimental)
