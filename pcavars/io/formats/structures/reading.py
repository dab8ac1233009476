"""Structures in PDB and mmCIF files, read with biopandas, and clean copies of text files for other readers."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.io.atoms import atom_table, describe_residue
from pcavars.io.formats.structures import hybrid36
from pcavars.io.formats.structures.dataframes import from_dataframe
from pcavars.io.formats.structures.pdb_atoms import FRAME_END, has_columns, is_atom_record, realigned
from pcavars.io.formats.text import first_lines, format_suffix, read_text, stream_lines, temporary_copy
from pcavars.io.formats.text_frames import title_times
from pcavars.support.aliases import Floats, Mask, Table
from pcavars.support.errors import PcavarsError, listing, third_party, warn

PDB_SUFFIXES = (".pdb", ".ent", ".pdb1")
CIF_SUFFIXES = (".cif", ".mmcif")
_TEXT_SUFFIXES = (".gro", ".psf", ".pqr", ".crd", ".mol2", ".prmtop", ".parm7", ".xyz")
_TITLE_ROWS = {".gro": 0, ".xyz": 1}  # in these formats only the title may be blank
_NAME_COLUMNS = {
    "name": (12, 16),
    "altloc": (16, 17),
    "resname": (17, 21),
    "chain": (21, 22),
    "icode": (26, 27),
    "segid": (72, 76),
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
_CIF_BLANKS = (None, ".", "?")
_CHAIN_ATOMS = ("CA", "BB", "C4'")  # a chain without any is of ligands or water


@contextmanager
def plain_copy(path: Path, suffix: str = "") -> Iterator[Path]:
    """Yield a temporary copy of a text topology or trajectory, in the plain form that MDAnalysis expects.

    For any other file, yield its own path. `suffix` names the format, where the file's own does not tell.
    """
    suffix = suffix or format_suffix(path)
    if suffix in PDB_SUFFIXES:
        with temporary_copy(_clean_pdb_lines(path), f"{path.stem}.pdb") as copy:
            yield copy
    elif suffix in _TEXT_SUFFIXES and first_lines(path):
        lines = stream_lines(path)
        if suffix in _TITLE_ROWS:
            title_row = _TITLE_ROWS[suffix]
            lines = (line for row, line in enumerate(lines) if row == title_row or line.strip())
        with temporary_copy(lines, path.stem + suffix) as copy:
            yield copy
    else:
        yield path


def first_model(path: Path) -> Table:
    """Read the table of the atoms in a PDB file's first model, with all their alternate locations."""
    model_lines = takewhile(lambda line: line != "ENDMDL", _clean_pdb_lines(path))
    records = [line for line in model_lines if is_atom_record(line)]
    columns = {}
    for name, (start, stop) in _NAME_COLUMNS.items():
        columns[name] = [record[start:stop].strip() for record in records]
    return atom_table(np.arange(len(records)), resid=[_residue_number(record) for record in records], **columns)


def pdb_times(path: Path) -> Floats | None:
    """Read the time in ps from the header of each model in a PDB file. Return None unless all have one."""
    headers = []
    header = ""
    in_model = False
    for line in stream_lines(path):
        if is_atom_record(line):
            if not in_model:
                headers.append(header)
                in_model = True
            header = ""
        elif line.startswith(("TITLE", "REMARK", "HEADER")):
            header += line
        elif FRAME_END.match(line) or line.startswith("MODEL"):
            in_model = False
    return title_times(headers)


def read_structure(path: Path, chain: str | None = None, is_cif: bool = False) -> list[tuple[Table, Floats]]:
    """Read a PDB or mmCIF file, and return for each model its atoms and their positions (N, 3) in nm.

    With `chain`, only the chains or segments that it lists are read, as in "A,C". Of an atom's alternate locations
    the most occupied is kept.
    """
    read_atoms = _read_cif_atoms if is_cif else _read_pdb_atoms
    models = []
    with third_party(f"cannot read {path} as a structure"):
        atoms = read_atoms(path)
        if chain is not None:
            atoms = atoms[_in_listed_chains(from_dataframe(atoms)[0], chain, path)]
        for _, model in atoms.groupby("model", sort=False):
            table, positions = from_dataframe(model)
            models.append((table, positions, model["occupancy"].to_numpy()))
    if not models:
        raise PcavarsError(f"{path}: expected atoms with finite coordinates, found no atoms")
    if not all(np.isfinite(positions).all() for _, positions, _ in models):
        raise PcavarsError(f"{path}: expected atoms with finite coordinates, found NaN")
    structures = []
    for table, positions, occupancies in models:
        kept = main_locations(table, occupancies, path)
        structures.append((table[kept], positions[kept]))
    return structures


def main_locations(table: Table, occupancies: Floats, name: object) -> Mask:
    """Mark the atoms (N,) to keep: of an atom's alternate locations the most occupied, or the first of equals.

    If any are dropped, a warning says so, in which the structure has this `name`.
    """
    alternates = np.flatnonzero(np.strings.strip(table["altloc"]) != "")
    alternates = alternates[np.argsort(-occupancies[alternates], kind="stable")]
    identities = table[["chain", "resid", "icode", "name"]][alternates]
    _, most_occupied = np.unique(identities, return_index=True)
    kept = np.ones(len(table), bool)
    kept[np.delete(alternates, most_occupied)] = False
    if not kept.all():
        residues = listing(dict.fromkeys(map(describe_residue, table[~kept])))
        warn(f"{name} has alternate locations in {residues}; using the most occupied")
    return kept


def _residue_number(record: str) -> int:
    """Read the residue number of a PDB atom record; 0 if it is blank or unreadable."""
    try:
        return hybrid36.decode(record[22:26].strip() or "0", 4)
    except ValueError:  # hexadecimal, or stars
        return 0


def in_chain(table: Table, chain: str | None, name: object) -> Mask:
    """Mark the atoms (N,) in the chains or segments that `chain` lists, as in "A,C", in the table of the file `name`.

    All are marked if the file has but one chain, or none is asked for.
    """
    if chain is None or len(_chains_and_segments(table)) < 2:
        return np.ones(len(table), bool)
    return _in_listed_chains(table, chain, name)


def _in_listed_chains(table: Table, chain: str, name: object) -> Mask:
    """Mark the atoms (N,) in those of the listed chains, or else segments, that the file `name` has. Raise if none."""
    is_listed = np.zeros(len(table), bool)
    for word in map(str.strip, chain.split(",")):
        is_in_chain = table["chain"] == word
        is_listed |= is_in_chain if is_in_chain.any() or not word else table["segid"] == word
    if is_listed.any():
        return is_listed
    parts = _chains_and_segments(table) or list(dict.fromkeys(table[["chain", "segid"]].tolist()))
    names = [letter or segment for letter, segment in parts]
    if len(set(names)) < len(names):
        names += [segment for _, segment in parts]
    found = listing(dict.fromkeys(filter(None, names)), 20) or "no names for its chains"
    raise PcavarsError(f"{name} has no chain {chain!r}; it has {found}. Change --chain, which may list several names")


def _chains_and_segments(table: Table) -> list[tuple[str, str]]:
    """List each pair of a chain's and a segment's name that the proteins and nucleic acids of a table have."""
    is_polymer = np.isin(table["name"], _CHAIN_ATOMS) & (table["resname"] != "CA")
    return list(dict.fromkeys(table[["chain", "segid"]][is_polymer].tolist()))


def _clean_pdb_lines(path: Path) -> Iterator[str]:
    """Yield the lines of a PDB file in a regular form: each frame as a model, with its box and bonds and nothing else.

    Atoms get their columns back, a weight of 1 for a blank one, and a blank for an element that is no symbol.
    A CRYST1 record holds until the next one, so one in the header gives the box of all models.
    """
    n_models = 0
    in_model = False
    cell_record = ""
    for number, line in enumerate(stream_lines(path), 1):
        if is_atom_record(line):
            if not in_model:
                n_models += 1
                in_model = True
                if cell_record:
                    yield cell_record
                yield f"MODEL {n_models:8d}"
            if not has_columns(line):
                line = realigned(line, path, number)
            yield _with_weights_and_element(line)
        elif in_model and (FRAME_END.match(line) or line.startswith("MODEL")):
            in_model = False
            yield "ENDMDL"
        elif line.startswith("CRYST1"):
            cell_record = _cell_in_columns(line)
        elif line.startswith("CONECT"):
            yield line
    if not n_models:
        raise PcavarsError(f"{path}: expected ATOM or HETATM records, found none")
    if in_model:
        yield "ENDMDL"


def _with_weights_and_element(record: str) -> str:
    """Return the 78 columns of a PDB atom record, with 1.00 for a blank weight, and no element unless it is letters."""
    record = record.rstrip().ljust(80)
    occupancy = record[54:60]
    beta = record[60:66]
    element = record[76:78]
    if occupancy.isspace():
        occupancy = "  1.00"
    if beta.isspace():
        beta = "  1.00"
    if not (element.isascii() and element.strip().isalpha()):
        element = "  "
    return record[:54] + occupancy + beta + record[66:76] + element


def _cell_in_columns(record: str) -> str:
    """Return a CRYST1 record with its six numbers back in their columns if its spacing is collapsed, else as it is."""
    words = record.split()[1:7]
    if len(words) == 6 and record[11:12] != ".":
        return "CRYST1{:>9}{:>9}{:>9}{:>7}{:>7}{:>7}".format(*words)
    return record


def _read_pdb_atoms(path: Path) -> Any:
    """Read the atoms of all models in a PDB file into a DataFrame of biopandas, with the further column "model"."""
    import pandas as pd
    from biopandas.pdb import PandasPdb

    records = []
    models = []
    model = 0
    for line in _clean_pdb_lines(path):
        if line.startswith("MODEL"):
            model += 1
        elif is_atom_record(line):
            records.append(line)
            models.append(model)
    # biopandas knows neither hybrid-36 nor four-letter residues, so those fields go around it.
    numbered_one = [f"{record[:6]}    1{record[11:22]}   1{record[26:]}\n" for record in records]
    tables = PandasPdb().read_pdb_from_list(numbered_one).df
    atoms = pd.concat([tables["ATOM"], tables["HETATM"]]).sort_values("line_idx").reset_index(drop=True)
    return atoms.assign(
        model=models,
        residue_number=[hybrid36.decode(record[22:26].strip() or "0", 4) for record in records],
        residue_name=[record[17:21].strip() for record in records],
    )


def _read_cif_atoms(path: Path) -> Any:
    """Read the atoms of all models in an mmCIF file into a DataFrame with a PandasPdb's columns, and "model"."""
    import pandas as pd

    site = _read_atom_site(path)
    n_atoms = len(next(iter(site.values())))
    atoms = pd.DataFrame(index=range(n_atoms))
    for column, sources in _CIF_COLUMNS.items():
        values = next((site[source] for source in sources if source in site), [None] * n_atoms)
        atoms[column] = ["" if value in _CIF_BLANKS else value for value in values]
    return atoms.assign(
        residue_number=atoms["residue_number"].replace("", "0").astype(int),
        occupancy=atoms["occupancy"].replace("", "1").astype(float),
    )


def _read_atom_site(path: Path) -> dict[str, list[Any]]:
    """Read the first _atom_site table of an mmCIF file, as columns by name. Raise if there is none, or it is ragged."""
    from biopandas.mmcif.mmcif_parser import load_cif_data

    lines = [line.strip() for line in read_text(path).lines if line.strip()]
    blocks = load_cif_data("\n".join([*lines, "#", ""]))
    site = next((block["atom_site"] for block in blocks.values() if "atom_site" in block), None)
    if site is None:
        raise PcavarsError(f"{path}: expected an _atom_site table, found none")
    if len({len(column) for column in site.values()}) > 1:
        problem = f"a row of _atom_site does not have its {len(site)} fields"
        raise PcavarsError(f"{path}: {problem}. Is the file cut or edited?")
    return site
