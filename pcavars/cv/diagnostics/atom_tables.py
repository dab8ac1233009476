"""Tables with one row for each atom, which say what residue it is in."""

import csv
import io
from collections.abc import Iterator
from typing import Any

from pcavars.support.aliases import Floats, Table


def atom_columns(atoms: Table) -> dict[str, list[Any]]:
    """Return the columns that identify these atoms, by title. `serial` is the atom's number in PLUMED, from 1."""
    columns = {title: atoms[title].tolist() for title in ("chain", "resid", "icode", "resname")}
    return columns | {"atom": atoms["name"].tolist(), "serial": (atoms["index"] + 1).tolist()}


def atom_labels(atoms: Table) -> list[str]:
    """Return a label for each atom, such as A:SER52B:CA. If any two would be equal, all end in their serial."""
    labels = []
    for chain, resname, resid, icode, name in atoms[["chain", "resname", "resid", "icode", "name"]].tolist():
        labels.append(f"{chain}:{resname}{resid}{icode}:{name}".removeprefix(":"))
    if len(set(labels)) == len(labels):
        return labels
    return [f"{label}:{index + 1}" for label, index in zip(labels, atoms["index"].tolist(), strict=True)]


def format_atom_csv(atoms: Table, titles: list[str], values: Floats) -> Iterator[str]:
    """Yield the lines of a CSV file: the columns that identify each atom, and its `values` (N, m) under `titles`."""
    columns = atom_columns(atoms)
    yield _csv_cells([*columns, *titles]) + "\n"
    numbers = ",%.6g" * len(titles) + "\n"
    for identity, row in zip(zip(*columns.values(), strict=True), values, strict=True):
        yield _csv_cells(list(identity)) + numbers % tuple(row.tolist())


def _csv_cells(cells: list[Any]) -> str:
    """Join cells by commas, with quotes where a name needs them."""
    line = io.StringIO()
    csv.writer(line).writerow(cells)
    return line.getvalue().removesuffix("\r\n")
