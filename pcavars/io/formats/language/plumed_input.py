"""The syntax of PLUMED inputs: statements, labels, keywords, replicas and units."""

import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from pcavars.io.formats.language.catalogue import facts_of
from pcavars.io.formats.language.formulas import FormulaError, constant
from pcavars.io.formats.text import is_number, read_text
from pcavars.support.errors import PcavarsError, excerpt, listing
from pcavars.support.limits import MOST
from pcavars.support.units import ANGSTROM, ENERGY_UNITS

OUTPUT = re.compile(r"PRINT|DUMP\w+")
_READ_KEYWORD = re.compile(r"REFERENCE\d*|AVERAGE|EIGENVECTORS|STRUCTURE|NDX_FILE|TARGET|\w*_RFILES?")
_READS_FILE = re.compile(r"LOAD|EXTERNAL|READ|PYTORCH_MODEL")
_WRITES_FILE = re.compile(
    r"PRINT\w*|DUMP\w+|OUTPUT_\w+|\w*METAD\w*|OPES_\w+|COMMITTOR|DEBUG|MAXENT|FUNNEL|EFFECTIVE_\w+"
)
_WRITTEN_KEYWORD = re.compile(r"\w*(_WFILES?|OUT\w*|OFILE|COEFFS_FILE)")
_ATOM_KEYWORD = re.compile(r"ATOMS?\d*|GROUP[ABC]?|SPECIES[AB]?|ENTITY\d+|AROUND|REMOVE")
_ATOM_SPAN = re.compile(r"(\d{1,30})(?:-(\d{1,30})(?::(-?\d{1,30}))?)?", re.ASCII)
_MOST_INCLUDES = 100
_REPLICAS = "@replicas:"
# PLUMED's names and its own factors, to nm, kJ/mol and ps.
_UNITS = {
    "LENGTH": {"nm": 1.0, "A": ANGSTROM, "Bohr": 0.052917721067},
    "ENERGY": ENERGY_UNITS,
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
    line = _units_line(statements)
    if "NATURAL" in keywords_of(line):
        raise PcavarsError("expected physical units, found UNITS NATURAL")
    return Units(line, *(_factor(line, kind) for kind in _UNITS))


def energy_unit_of(statements: Iterable[str]) -> float | None:
    """In kJ/mol; None for natural units."""
    line = _units_line(statements)
    return None if "NATURAL" in keywords_of(line) else _factor(line, "ENERGY")


def time_unit_of(statements: Iterable[str]) -> float:
    """In ps."""
    return _factor(_units_line(statements), "TIME")


def _units_line(statements: Iterable[str]) -> str:
    lines = list(dict.fromkeys(statement for statement in statements if action_of(statement) == "UNITS"))
    if len(lines) > 1:
        raise PcavarsError(f"expected one UNITS line, found {listing(lines)}")
    return "".join(lines)


def _factor(line: str, kind: str) -> float:
    name, table = keyword(line, kind) or "1", _UNITS[kind]
    if name not in table and not (is_number(name) and float(name) > 0):
        raise PcavarsError(f"expected UNITS {kind}= to be a number or {listing(table)}, found {excerpt(name)}")
    return table.get(name) or float(name)


def read_statements(lines: list[str], folder: Path) -> Iterator[str]:
    """One action a line, with the INCLUDE files of this folder put in place."""
    return with_includes(own_statements(lines), lambda name: own_statements(read_text(folder / name).lines))


def own_statements(lines: Iterable[str]) -> Iterator[str]:
    """Those of one file up to ENDPLUMED: without comments, and with '...' blocks joined."""
    block: list[str] | None = None
    for line in lines:
        words = line.partition("#")[0].split()
        if block is not None and words[:1] == ["..."]:
            words, block = block, None
        elif block is not None or words[-1:] == ["..."]:
            block = [*(block or ()), *(words[:-1] if words[-1:] == ["..."] else words)]
            continue
        if action_of(statement := " ".join(words)) == "ENDPLUMED":
            return
        if words:
            yield statement
    if block is not None:
        raise PcavarsError(f"expected a line '...' to close the block {excerpt(' '.join(block))}, found none")


def with_includes(statements: Iterable[str], read: Callable[[str], Iterable[str]], depth: int = 0) -> Iterator[str]:
    """`read` gives the statements of a file that an INCLUDE names."""
    for statement in statements:
        if action_of(statement) == "INCLUDE" and (included := keyword(statement, "FILE")):
            if depth == _MOST_INCLUDES:
                raise PcavarsError(f"{included} includes itself")
            yield from with_includes(read(included), read, depth + 1)
        else:
            yield statement


def replica_count(statement: str) -> int:
    """For how many replicas it lists values; 0 if it is the same for all."""
    return max((len(values) for values in map(_by_replica, split_words(statement))), default=0) * (
        _REPLICAS in statement
    )


def for_replica(statement: str, replica: int) -> str:
    """With each @replicas: list replaced by this replica's value."""
    if _REPLICAS not in statement:
        return statement
    words = []
    for word in split_words(statement):
        name, equals, value = word.partition("=")
        if (values := _by_replica(word)) and replica >= len(values):
            raise PcavarsError(f"expected a value of {name} for replica {replica}, found {len(values)} values")
        words.append(f"{name}={{{values[replica] if values else value}}}" if equals else word)
    return " ".join(words)


def _by_replica(word: str) -> list[str]:
    value = word.partition("=")[2].strip()
    return split_words(value.removeprefix(_REPLICAS), " ,") if value.startswith(_REPLICAS) else []


def split_words(text: str, separators: str = " ") -> list[str]:
    """As PLUMED parts a line or a list: braces hold a word together, and the outermost are dropped."""
    if "{" not in text:
        return [word for word in re.split(f"[{separators}]", text) if word]
    words, depth = [""], 0
    for letter in text:
        depth -= letter == "}"
        if depth == 0 and letter in separators:
            words.append("")
        elif depth > 0 or letter not in "{}":
            words[-1] += letter
        depth += letter == "{"
    return [word for word in words if word]


@lru_cache(maxsize=4096)
def action_of(statement: str) -> str:
    return next((word.upper() for word in statement.split(None, 2)[:2] if not word.endswith(":")), "")


def label_of(statement: str) -> str:
    first = statement.partition(" ")[0]
    return first[:-1] if first.endswith(":") else keyword(statement, "LABEL")


@lru_cache(maxsize=1 << 14)
@lru_cache(maxsize=4096)
def keywords_of(statement: str) -> Mapping[str, str]:
    """Each keyword in capitals, with its value without braces; that of a flag is empty."""
    words = split_words(statement)
    parts = [word.partition("=") for word in words[2 if words and words[0].endswith(":") else 1 :]]
    return {name.upper(): value.strip() for name, _, value in reversed(parts)}


def keyword(statement: str, name: str) -> str:
    """The value of NAME=; empty where the statement has none."""
    return keywords_of(statement).get(name, "")


def arguments_of(statement: str) -> list[str]:
    return split_words(keyword(statement, "ARG"), " ,")


def with_keyword(statement: str, name: str, value: str) -> str:
    changed, count = re.subn(rf"(?<=\s){name}=(\{{[^}}]*\}}|\S+)", lambda _: f"{name}={value}", statement, flags=re.I)
    return changed if count else f"{statement} {name}={value}"


def without_keyword(statement: str, name: str) -> str:
    return re.sub(rf"\s{name}=(\{{[^}}]*\}}|\S+)", "", statement, flags=re.I)


def require_atoms(statements: Sequence[str], source: object, count: int | None = None) -> None:
    """Refuse atoms beyond the system's `count`, or else beyond any system. PLUMED would first spell out each range."""
    # Each virtual atom, such as a COM, takes the next free number.
    most = MOST["atoms"] if count is None else count + len(statements)
    for statement in statements:
        if (highest := _highest_atom(statement)) > most:
            limit = f"the limit is {most:,}" if count is None else f"the system has {count:,} atoms"
            subject = f"{action_of(statement)} {label_of(statement)}".strip()
            raise PcavarsError(f"{subject} in {source} uses atom {highest:,}, but {limit}")


def _highest_atom(statement: str) -> int:
    """Find the highest number in its lists of atoms, without spelling out their ranges; 0 if it has none."""
    lists = [value for name, value in keywords_of(statement).items() if _ATOM_KEYWORD.fullmatch(name)]
    spans = [_ATOM_SPAN.fullmatch(word) for value in lists for word in split_words(value, " ,")]
    return max((_last_of_span(*span.groups()) for span in spans if span), default=0)


def _last_of_span(first: str, last: str | None, stride: str | None) -> int:
    """Of a range such as 1-100:3, which may also fall."""
    start, end, step = int(first), int(last or first), abs(int(stride or 1)) or 1
    return start if end < start else end - (end - start) % step


def files_written(statement: str) -> dict[str, list[str]]:
    """By keyword, the files that it writes; also the FILE of a bias that does not name it."""
    action, words = action_of(statement), keywords_of(statement)
    facts = facts_of(action)
    usual = facts.usual_file
    if facts.is_parallel:
        usual = ",".join(f"{usual}.{name}" for name in arguments_of(statement))
    found = {name: value for name, value in words.items() if _WRITTEN_KEYWORD.fullmatch(name) and not value.isdigit()}
    found |= {"FILE": words.get("FILE", usual)} if _WRITES_FILE.fullmatch(action) else {}
    return {name: split_words(value, " ,") for name, value in found.items() if value}


def files_read(statement: str, folder: Path) -> list[str]:
    """Those that it is known to read, and whatever else it names that is a file in this folder.

    No list of keywords would do: REFERENCE is a file in RMSD and an angle in ALPHABETA, and plugins have their own.
    """
    action, written, found = action_of(statement), files_written(statement), []
    if keyword(statement, "RESTART").upper() == "YES" and "STATE_RFILE" not in keywords_of(statement):
        found += written.get("FILE", [])
    for name, value in keywords_of(statement).items():
        is_known = _READ_KEYWORD.fullmatch(name) or (name == "FILE" and _READS_FILE.fullmatch(action))
        is_label = name.startswith(("ARG", "ATOM", "GROUP", "LABEL", "VALUES", "WALKERS_"))
        for word in split_words(value, " ,") if name not in written and not is_label else ():
            path = f"{word}.py" if name == "IMPORT" else word
            if not _is_constant(word) and (is_known or os.path.isfile(folder / path)):
                found.append(path)
            elif name.endswith("DIR") and os.path.isdir(folder / path):
                found += [f"{path}/{file.name}" for file in sorted((folder / path).iterdir()) if file.is_file()]
    return found


def _is_constant(word: str) -> bool:
    try:
        return not math.isnan(constant(word))
    except FormulaError:
        return False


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
