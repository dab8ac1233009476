"""PLUMED inputs, as far as including and verifying one needs: statements, labels, keywords and units."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from pcavars.formats.text import is_number, read_text
from pcavars.support.errors import PcavarsError, excerpt, listing
from pcavars.support.units import ANGSTROM

_BIAS = re.compile(
    r"(PB)?METAD|OPES_\w+|(MOVING)?RESTRAINT|(UPPER|LOWER)_WALLS|BIASVALUE|ABMD|EXTERNAL|EXTENDED_LAGRANGIAN|MAXENT|EDS"
)
OUTPUT = re.compile(r"PRINT|DUMP\w+")
_READ_KEYWORDS = ("REFERENCE", "AVERAGE", "EIGENVECTORS", "STRUCTURE", "NDX_FILE")
_MOST_INCLUDES = 100
# PLUMED's names and its own factors, to nm, kJ/mol and ps.
_UNITS = {
    "LENGTH": {"nm": 1.0, "A": ANGSTROM, "Bohr": 0.052917721067},
    "ENERGY": {"kj/mol": 1.0, "kcal/mol": 4.184, "j/mol": 0.001, "eV": 96.48530749925792, "Ha": 2625.499638},
    "TIME": {"ps": 1.0, "fs": 0.001, "ns": 1000.0},
}


class Units(NamedTuple):
    """The `line` that sets an input's units, if any, and those units in nm, kJ/mol and ps."""

    line: str = ""
    length: float = 1.0
    energy: float = 1.0
    time: float = 1.0


def named_units(names: Iterable[str]) -> Units:
    """From names such as "A" and "kcal/mol", in any order and case."""
    known = {name.lower(): (kind, name) for kind, table in _UNITS.items() for name in table}
    chosen: dict[str, str] = {}
    for name in names:
        kind, spelling = known.get(name.strip().lower(), ("", ""))
        if not kind or kind in chosen:
            choices = "; ".join(f"{kind.lower()} ({', '.join(table)})" for kind, table in _UNITS.items())
            raise PcavarsError(f"expected units such as A,kcal/mol, at most one each of {choices}; found {name!r}")
        chosen[kind] = spelling
    words = [f"{kind}={chosen[kind]}" for kind in _UNITS if kind in chosen]
    return units_of([" ".join(["UNITS", *words])] if words else [])


def units_of(statements: Iterable[str]) -> Units:
    """What the UNITS lines among the statements set."""
    lines = list(dict.fromkeys(statement for statement in statements if action_of(statement) == "UNITS"))
    if not lines:
        return Units()
    if len(lines) > 1:
        raise PcavarsError(f"expected one UNITS line, found {listing(lines)}")
    if "NATURAL" in lines[0].upper().split():
        raise PcavarsError("expected physical units, found UNITS NATURAL")
    factors = []
    for kind, table in _UNITS.items():
        name = keyword(lines[0], kind) or "1"
        if name not in table and not (is_number(name) and float(name) > 0):
            raise PcavarsError(f"expected UNITS {kind}= to be a number or {listing(table)}, found {excerpt(name)}")
        factors.append(table.get(name) or float(name))
    return Units(lines[0], *factors)


def read_statements(lines: list[str], folder: Path, depth: int = 0) -> Iterator[str]:
    """One action a line: without comments, with '...' blocks joined and INCLUDE files put in place."""
    block: list[str] | None = None
    for line in lines:
        words = line.partition("#")[0].split()
        if block is not None:
            if words[:1] != ["..."]:
                block += words
                continue
            words, block = block, None
        elif words[-1:] == ["..."]:
            block = words[:-1]
            continue
        statement = " ".join(words)
        if action_of(statement) == "ENDPLUMED":
            return
        if action_of(statement) == "INCLUDE" and (included := keyword(statement, "FILE")):
            if depth == _MOST_INCLUDES:
                raise PcavarsError(f"{included} includes itself")
            yield from read_statements(read_text(folder / included).lines, folder, depth + 1)
        elif words:
            yield statement
    if block is not None:
        raise PcavarsError(f"expected a line '...' to close the block {excerpt(' '.join(block))}, found none")


def action_of(statement: str) -> str:
    return next((word.upper() for word in statement.split()[:2] if not word.endswith(":")), "")


def label_of(statement: str) -> str:
    first = statement.partition(" ")[0]
    return first[:-1] if first.endswith(":") else keyword(statement, "LABEL")


def keyword(statement: str, name: str) -> str:
    """The value of NAME=, without its braces; empty where the statement has none."""
    found = re.search(rf"\s{name}=(?:\{{([^}}]*)\}}|(\S+))", statement, re.IGNORECASE)
    return (found[1] or found[2] or "") if found else ""


def arguments_of(statement: str) -> list[str]:
    return keyword(statement, "ARG").replace(",", " ").split()


def is_bias(statement: str) -> bool:
    """Whether it can push atoms. A RESTRAINT with neither KAPPA nor SLOPE cannot."""
    action = action_of(statement)
    is_idle = action == "RESTRAINT" and not (keyword(statement, "KAPPA") or keyword(statement, "SLOPE"))
    return _BIAS.fullmatch(action) is not None and not is_idle


def files_read(statement: str) -> list[str]:
    """The structures, index files and plugins that a statement names."""
    names = ["FILE"] if action_of(statement) == "LOAD" else _READ_KEYWORDS
    return [path for name in names if (path := keyword(statement, name))]


def is_defined(value: str, labels: Iterable[str]) -> bool:
    return not set(_owners(value)).isdisjoint(labels)


def needed_labels(statements: Sequence[str], wanted: Iterable[str]) -> set[str]:
    """The labels of the actions that give the `wanted` values, and of all that those name: values, atoms, groups."""
    named, needed = {owner for value in wanted for owner in _owners(value)}, set()
    for statement in reversed(statements):
        if (label := label_of(statement)) and label in named:
            needed.add(label)
            values = re.findall(r"[=,]([A-Za-z_][\w.-]*)", statement)
            named.update(owner for value in values for owner in _owners(value))
    return needed


def _owners(value: str) -> list[str]:
    """The labels whose action could give this value: as itself, a component, or a shortcut's part."""
    parts = value.partition(".")[0].split("_")
    return ["_".join(parts[:count]) for count in range(1, len(parts) + 1)]
