"""Structures in PDB and mmCIF files, read with biopandas, and clean copies of text files for other readers."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.io.atoms import atom_table, describe_residue
from pcavars.io.formats.structures import hybrid36
from pcavars.io.formats.structures.pdb_atoms import FRAME_END, has_columns, is_atom_record, realigned
from pcavars.io.formats.text import first_lines, format_suffix, read_text, stream_lines, temporary_copy
from pcavars.io.formats.text_frames import title_times
from pcavars.support.aliases import Floats, Mask, Table
from pcavars.support.errors import PcavarsError, listing, third_party, warn
from pcavars.support.units import ANGSTROM

PDB_SUFFIXES = (".pdb", ".ent", ".pdb1")
CIF_SUFFIXES = (".cif", ".mmcif")
_TEXT_SUFFIXES = (".gro", ".psf", ".pqr", ".crd", ".mol2", ".prmtop", ".parm7", ".xyz")
_PDB_COLUMNS = {
    "name": "atom_name",
    "resname": "residue_name",
    "resid": "residue_number",
    "chain": "chain_id",
    "icode": "insertion",
    "altloc": "alt_loc",
    "segid": "segment_id",
    "element": "element_symbol",
}
# The author's numbering first, since that is what a PDB file of the same entry has.
_CIF_COLUMNS = {
    "atom_name": ("auth_atom_id", "label_atom_id"),
    "residue_name": ("auth_comp_id", "label_comp_id"),
    "residue_number": ("auth_seq_id", "label_seq_id"),
    "chain_id": ("auth_asym_id", "label_asym_id"),
    "insertion": ("pdbx_PDB_ins_code",),
    "alt_loc": ("label_alt_id",),
    "element_symbol": ("type_symbol",),
    "record_name": ("group_PDB",),
    "occupancy": ("occupancy",),
    "model": ("pdbx_PDB_model_num",),
    **{f"{axis}_coord": (f"Cartn_{axis}",) for axis in "xyz"},
}


@contextmanager
def plain_copy(path: Path, suffix: str = "") -> Iterator[Path]:
    """A text topology or trajectory in the plain form that MDAnalysis expects; a binary file as it is.

    suffix: that of its format, where its own does not tell.
    """
    suffix = suffix or format_suffix(path)
    if suffix in PDB_SUFFIXES:
        with temporary_copy(_pdb_lines(path), f"{path.stem}.pdb") as copy:
            yield copy
    elif suffix in _TEXT_SUFFIXES and first_lines(path):
        lines = stream_lines(path)
        if suffix in (".gro", ".xyz"):  # only their title may be blank
            title = 0 if suffix == ".gro" else 1
            lines = (line for number, line in enumerate(lines) if number == title or line.strip())
        with temporary_copy(lines, path.stem + suffix) as copy:
            yield copy
    else:
        yield path


def first_model(path: Path) -> Table:
    """The atoms of a PDB file's first model, with all their alternate locations."""
    lines = [line for line in takewhile(lambda line: line != "ENDMDL", _pdb_lines(path)) if is_atom_record(line)]
    fields = {"name": (12, 16), "altloc": (16, 17), "resname": (17, 21), "chain": (21, 22), "icode": (26, 27)}
    columns = {name: [line[start:stop].strip() for line in lines] for name, (start, stop) in fields.items()}
    return atom_table(np.arange(len(lines)), resid=[_residue_number(line) for line in lines], **columns)


def pdb_times(path: Path) -> Floats | None:
    """The time in the header of each model, where all have one."""
    titles, header, inside = [], "", False
    for line in stream_lines(path):
        if is_atom_record(line):
            titles += [] if inside else [header]
            header, inside = "", True
        elif line.startswith(("TITLE", "REMARK", "HEADER")):
            header += line
        elif FRAME_END.match(line) or line.startswith("MODEL"):
            inside = False
    return title_times(titles)


def _residue_number(line: str) -> int:
    try:
        return hybrid36.decode(line[22:26].strip() or "0", 4)
    except ValueError:  # hexadecimal, or stars
        return 0


def read_structure(path: Path, chain: str | None = None, is_cif: bool = False) -> list[tuple[Table, Floats]]:
    """For each model, its atoms and their positions (N, 3) in nm. Of alternate locations the most occupied is kept."""
    with third_party(f"cannot read {path} as a structure"):
        atoms = _cif_atoms(path) if is_cif else _pdb_atoms(path)
        if chain is not None:
            chains = atoms["chain_id"].unique()
            if chain not in chains:
                raise PcavarsError(f"{path} has no chain {chain!r}; it has {listing(map(repr, chains))}")
            atoms = atoms[atoms["chain_id"] == chain]
        models = [
            (*from_dataframe(model), model["occupancy"].to_numpy()) for _, model in atoms.groupby("model", sort=False)
        ]
    if not models or not all(np.isfinite(positions).all() for _, positions, _ in models):
        raise PcavarsError(f"{path}: expected atoms with finite coordinates, found {'NaN' if models else 'no atoms'}")
    kept = [main_locations(table, occupancies, path) for table, _, occupancies in models]
    return [(table[rows], positions[rows]) for (table, positions, _), rows in zip(models, kept, strict=True)]


def main_locations(table: Table, occupancies: Floats, name: object) -> Mask:
    """Which rows to keep: of an atom's alternate locations the most occupied, or the first of equals."""
    alternates = np.flatnonzero(np.strings.strip(table["altloc"]) != "")
    alternates = alternates[np.argsort(-occupancies[alternates], kind="stable")]
    firsts = np.unique(table[["chain", "resid", "icode", "name"]][alternates], return_index=True)[1]
    kept = np.ones(len(table), bool)
    kept[np.delete(alternates, firsts)] = False
    if not kept.all():
        residues = listing(dict.fromkeys(map(describe_residue, table[~kept])))
        warn(f"{name} has alternate locations in {residues}; using the most occupied")
    return kept


def from_dataframe(atoms: Any) -> tuple[Table, Floats]:
    """A PandasPdb table as atoms, indexed by their row, and positions (N, 3) in nm."""
    columns = {ours: atoms[theirs].fillna("").to_numpy() for ours, theirs in _PDB_COLUMNS.items() if theirs in atoms}
    table = atom_table(np.arange(len(atoms)), hetero=(atoms["record_name"] == "HETATM").to_numpy(), **columns)
    return table, ANGSTROM * atoms[["x_coord", "y_coord", "z_coord"]].to_numpy(dtype=float)


def to_dataframe(table: Table, positions: Floats, occupancy: Floats, beta: Floats) -> Any:
    """Atoms as a PandasPdb table, in Angstrom."""
    import pandas as pd
    from biopandas.pdb.engines import pdb_records

    columns = {theirs: table[ours] for ours, theirs in _PDB_COLUMNS.items()}
    columns |= {f"{axis}_coord": np.round(positions[:, n] / ANGSTROM, 10) for n, axis in enumerate("xyz")}
    columns |= {"record_name": np.where(table["hetero"], "HETATM", "ATOM"), "atom_number": table["index"] + 1}
    columns |= {"occupancy": occupancy, "b_factor": beta, "charge": np.full(len(table), np.nan)}
    frame = pd.DataFrame({column["id"]: columns.get(column["id"], "") for column in pdb_records["ATOM"]})
    return frame.assign(line_idx=np.arange(len(table)))


def _pdb_lines(path: Path) -> Iterator[str]:
    """A PDB file's atoms in their columns, each frame as a model, with its box and bonds and nothing else.

    A CRYST1 record holds until the next one, so one in the header gives the box of all models.
    """
    models, inside, cell = 0, False, ""
    for number, line in enumerate(stream_lines(path), 1):
        if is_atom_record(line):
            if not inside:
                models, inside = models + 1, True
                yield from filter(None, (cell, f"MODEL {models:8d}"))
            line = (line if has_columns(line) else realigned(line, path, number)).rstrip().ljust(80)
            weights = "".join(field if field.strip() else "  1.00" for field in (line[54:60], line[60:66]))
            element = line[76:78] if line[76:78].isascii() and line[76:78].strip().isalpha() else "  "
            yield line[:54] + weights + line[66:76] + element
        elif inside and (FRAME_END.match(line) or line.startswith("MODEL")):
            inside = False
            yield "ENDMDL"
        elif line.startswith("CRYST1"):
            words = line.split()[1:7]
            collapsed = len(words) == 6 and line[11:12] != "."
            cell = "CRYST1{:>9}{:>9}{:>9}{:>7}{:>7}{:>7}".format(*words) if collapsed else line
        elif line.startswith("CONECT"):
            yield line
    if not models:
        raise PcavarsError(f"{path}: expected ATOM or HETATM records, found none")
    if inside:
        yield "ENDMDL"


def _pdb_atoms(path: Path) -> Any:
    import pandas as pd
    from biopandas.pdb import PandasPdb

    lines, models, model = [], [], 0
    for line in _pdb_lines(path):
        model += line.startswith("MODEL")
        if is_atom_record(line):
            lines.append(line)
            models.append(model)
    # biopandas knows neither hybrid-36 nor four-letter residues, so those fields go around it.
    tables = PandasPdb().read_pdb_from_list([f"{line[:6]}    1{line[11:22]}   1{line[26:]}\n" for line in lines]).df
    atoms = pd.concat([tables["ATOM"], tables["HETATM"]]).sort_values("line_idx").reset_index(drop=True)
    residues = [hybrid36.decode(line[22:26].strip() or "0", 4) for line in lines]
    return atoms.assign(model=models, residue_number=residues, residue_name=[line[17:21].strip() for line in lines])


def _cif_atoms(path: Path) -> Any:
    import pandas as pd
    from biopandas.mmcif.mmcif_parser import load_cif_data

    lines = [line.strip() for line in read_text(path).lines if line.strip()]
    blocks = load_cif_data("\n".join([*lines, "#", ""]))
    site = next((block["atom_site"] for block in blocks.values() if "atom_site" in block), None)
    if site is None:
        raise PcavarsError(f"{path}: expected an _atom_site table, found none")
    if len(set(map(len, site.values()))) > 1:
        raise PcavarsError(
            f"{path}: a row of _atom_site does not have its {len(site)} fields. Is the file cut or edited?"
        )
    atoms = pd.DataFrame(index=range(len(next(iter(site.values())))))
    for column, sources in _CIF_COLUMNS.items():
        values = next((site[source] for source in sources if source in site), [None] * len(atoms))
        atoms[column] = ["" if value in (None, ".", "?") else value for value in values]
    return atoms.assign(
        residue_number=atoms["residue_number"].replace("", "0").astype(int),
        occupancy=atoms["occupancy"].replace("", "1").astype(float),
    )
