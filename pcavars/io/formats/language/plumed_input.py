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
_KEYWORDS_WITHOUT_FILES = ("ARG", "ATOM", "GROUP", "LABEL", "VALUES", "WALKERS_")  # and all that start so
_NAME_IN_VALUE = re.compile(r"[=,]([A-Za-z_][\w.-]*)")
_KEYWORD_VALUE = r"(\{[^}]*\}|\S+)"  # in braces, or one word
_MOST_INCLUDES = 100
_REPLICAS = "@replicas:"
# PLUMED's names and its own factors, to nm, kJ/mol and ps.
_UNITS = {
    "LENGTH": {"nm": 1.0, "A": ANGSTROM, "Bohr": 0.052917721067},
    "ENERGY": ENERGY_UNITS,
    "TIME": {"ps": 1.0, "fs": 0.001, "ns": 1000.0},
}


class Units(NamedTuple):
    """The units of a PLUMED input.

    Attributes:
        line: the UNITS statement that sets them; empty if there is none.
        length, energy, time: their sizes, in nm, kJ/mol and ps.
    """

    line: str = ""
    length: float = 1.0
    energy: float = 1.0
    time: float = 1.0


def named_units(names: Iterable[str]) -> Units:
    """Return the units, with their UNITS line, that names such as "A" and "kcal/mol" give in any order and case."""
    known = {name.lower(): (quantity, name) for quantity, sizes in _UNITS.items() for name in sizes}
    chosen: dict[str, str] = {}
    for name in names:
        quantity, spelling = known.get(name.strip().lower(), ("", ""))
        if not quantity or quantity in chosen:
            choices = "; ".join(f"{quantity.lower()} ({', '.join(sizes)})" for quantity, sizes in _UNITS.items())
            raise PcavarsError(f"expected units such as A,kcal/mol, at most one each of {choices}; found {name!r}")
        chosen[quantity] = spelling
    if not chosen:
        return Units()
    words = [f"{quantity}={chosen[quantity]}" for quantity in _UNITS if quantity in chosen]
    return units_of([" ".join(["UNITS", *words])])


def units_of(statements: Iterable[str]) -> Units:
    """Return the units that the statements of a PLUMED input set. Raise if they are natural units."""
    line = _units_line(statements)
    if "NATURAL" in keywords_of(line):
        raise PcavarsError("expected physical units, found UNITS NATURAL")
    return Units(line, _unit_size(line, "LENGTH"), _unit_size(line, "ENERGY"), _unit_size(line, "TIME"))


def energy_unit_of(statements: Iterable[str]) -> float | None:
    """Return the size in kJ/mol of the unit of energy that an input's statements set; None for natural units."""
    line = _units_line(statements)
    if "NATURAL" in keywords_of(line):
        return None
    return _unit_size(line, "ENERGY")


def time_unit_of(statements: Iterable[str]) -> float:
    """Return the size in ps of the unit of time that an input's statements set."""
    return _unit_size(_units_line(statements), "TIME")


def _units_line(statements: Iterable[str]) -> str:
    """Return the UNITS statement among these, or "" if there is none. Raise if there are two that differ."""
    lines = list(dict.fromkeys(statement for statement in statements if action_of(statement) == "UNITS"))
    if len(lines) > 1:
        raise PcavarsError(f"expected one UNITS line, found {listing(lines)}")
    return "".join(lines)


def _unit_size(line: str, quantity: str) -> float:
    """Return the size, in nm, kJ/mol or ps, of the unit that a UNITS line sets for LENGTH, ENERGY or TIME."""
    name = keyword(line, quantity) or "1"
    sizes = _UNITS[quantity]
    if name in sizes:
        return sizes[name]
    if is_number(name) and float(name) > 0:
        return float(name)
    raise PcavarsError(f"expected UNITS {quantity}= to be a number or {listing(sizes)}, found {excerpt(name)}")


def read_statements(lines: list[str], folder: Path) -> Iterator[str]:
    """Yield each action in a PLUMED input's lines as one line, with INCLUDE files read from `folder` in their place."""
    return with_includes(own_statements(lines), lambda name: own_statements(read_text(folder / name).lines))


def own_statements(lines: Iterable[str]) -> Iterator[str]:
    """Yield each action in the lines of one PLUMED file as one line, up to ENDPLUMED. An INCLUDE is left as it is.

    Comments are dropped, and the lines of a block between two '...' are joined.
    """
    block: list[str] | None = None  # the words so far, while a block is open
    for line in lines:
        words = line.partition("#")[0].split()
        if block is not None and words[:1] == ["..."]:
            words = block
            block = None
        elif words[-1:] == ["..."]:
            block = (block or []) + words[:-1]
            continue
        elif block is not None:
            block += words
            continue
        statement = " ".join(words)
        if action_of(statement) == "ENDPLUMED":
            return
        if statement:
            yield statement
    if block is not None:
        raise PcavarsError(f"expected a line '...' to close the block {excerpt(' '.join(block))}, found none")


def with_includes(statements: Iterable[str], read: Callable[[str], Iterable[str]], depth: int = 0) -> Iterator[str]:
    """Yield the statements, with each INCLUDE replaced by those that `read` gives for the name of its file.

    `depth` counts the includes that led here.
    """
    for statement in statements:
        if action_of(statement) == "INCLUDE" and (included := keyword(statement, "FILE")):
            if depth == _MOST_INCLUDES:
                raise PcavarsError(f"{included} includes itself")
            yield from with_includes(read(included), read, depth + 1)
        else:
            yield statement


def replica_count(statement: str) -> int:
    """Return for how many replicas a statement lists values with @replicas:; 0 if it is the same for all."""
    if _REPLICAS not in statement:
        return 0
    return max((len(_replica_values(word)) for word in split_words(statement)), default=0)


def for_replica(statement: str, replica: int) -> str:
    """Return a statement with each @replicas: list replaced by the value of this replica, which counts from 0."""
    if _REPLICAS not in statement:
        return statement
    words = []
    for word in split_words(statement):
        name, equals, value = word.partition("=")
        if not equals:
            words.append(word)
            continue
        if values := _replica_values(word):
            if replica >= len(values):
                raise PcavarsError(f"expected a value of {name} for replica {replica}, found {len(values)} values")
            value = values[replica]
        words.append(f"{name}={{{value}}}")
    return " ".join(words)


def _replica_values(word: str) -> list[str]:
    """Return the values that a word such as AT=@replicas:1,2 lists for the replicas; none for any other word."""
    value = word.partition("=")[2].strip()
    if not value.startswith(_REPLICAS):
        return []
    return split_words(value.removeprefix(_REPLICAS), " ,")


def split_words(text: str, separators: str = " ") -> list[str]:
    """Split a text at any of the `separators`, as PLUMED does: braces hold a word together, and the outermost go."""
    if "{" not in text:
        return [word for word in re.split(f"[{separators}]", text) if word]
    words = [""]
    depth = 0
    for letter in text:
        if letter == "}":
            depth -= 1
        if depth == 0 and letter in separators:
            words.append("")
        elif depth > 0 or letter not in "{}":
            words[-1] += letter
        if letter == "{":
            depth += 1
    return [word for word in words if word]


@lru_cache(maxsize=4096)
def action_of(statement: str) -> str:
    """Return the name of a PLUMED statement's action in capitals, such as "METAD"; "" if it has none."""
    for word in statement.split(None, 2)[:2]:
        if not word.endswith(":"):  # that would be a label
            return word.upper()
    return ""


def label_of(statement: str) -> str:
    """Return the label of a PLUMED statement, written as "label:" or as LABEL=; "" if it has none."""
    first_word = statement.partition(" ")[0]
    if first_word.endswith(":"):
        return first_word[:-1]
    return keyword(statement, "LABEL")


@lru_cache(maxsize=1 << 14)
def keywords_of(statement: str) -> Mapping[str, str]:
    """Return the keywords of a PLUMED statement in capitals, each with its value without braces; "" for a flag.

    Of a keyword that is repeated, the first value counts.
    """
    words = split_words(statement)
    has_label = bool(words) and words[0].endswith(":")
    keyword_words = words[2:] if has_label else words[1:]
    parts = [word.partition("=") for word in keyword_words]
    return {name.upper(): value.strip() for name, _, value in reversed(parts)}


def keyword(statement: str, name: str) -> str:
    """Return the value of the keyword `name`, given in capitals, in a PLUMED statement; "" if it has none."""
    return keywords_of(statement).get(name, "")


def arguments_of(statement: str) -> list[str]:
    """Return the entries of a PLUMED statement's ARG keyword."""
    return split_words(keyword(statement, "ARG"), " ,")


def with_keyword(statement: str, name: str, value: str) -> str:
    """Return a PLUMED statement with the keyword `name` set to `value`: in its place, or else added at the end."""
    pattern = rf"(?<=\s){name}={_KEYWORD_VALUE}"
    changed, n_replaced = re.subn(pattern, lambda _: f"{name}={value}", statement, flags=re.IGNORECASE)
    if n_replaced:
        return changed
    return f"{statement} {name}={value}"


def without_keyword(statement: str, name: str) -> str:
    """Return a PLUMED statement without the keyword `name` and its value."""
    return re.sub(rf"\s{name}={_KEYWORD_VALUE}", "", statement, flags=re.IGNORECASE)


def require_atoms(statements: Sequence[str], source: object, count: int | None = None) -> None:
    """Raise if a statement of the input `source` uses an atom beyond the system's `count`, or beyond any system's.

    PLUMED would first spell out each range.
    """
    if count is None:
        highest_allowed = MOST["atoms"]
        limit = f"the limit is {highest_allowed:,}"
    else:
        highest_allowed = count + len(statements)  # each virtual atom, such as a COM, takes the next free number
        limit = f"the system has {count:,} atoms"
    for statement in statements:
        highest = _highest_atom(statement)
        if highest > highest_allowed:
            subject = f"{action_of(statement)} {label_of(statement)}".strip()
            raise PcavarsError(f"{subject} in {source} uses atom {highest:,}, but {limit}")


def _highest_atom(statement: str) -> int:
    """Find the highest number in a statement's lists of atoms, without spelling out their ranges; 0 if it has none."""
    lists = [value for name, value in keywords_of(statement).items() if _ATOM_KEYWORD.fullmatch(name)]
    spans = [_ATOM_SPAN.fullmatch(word) for value in lists for word in split_words(value, " ,")]
    return max((_highest_of_range(*span.groups()) for span in spans if span), default=0)


def _highest_of_range(first: str, last: str | None, stride: str | None) -> int:
    """Return the highest atom of a range written as first-last:stride, which may fall, or lack its later parts."""
    start = int(first)
    end = int(last or first)
    if end < start:
        return start
    step = max(abs(int(stride or 1)), 1)
    return end - (end - start) % step


def files_written(statement: str) -> dict[str, list[str]]:
    """Return the files that a PLUMED statement writes, by keyword. A bias that names no FILE has its usual one."""
    keywords = keywords_of(statement)
    lists = {
        name: value for name, value in keywords.items() if _WRITTEN_KEYWORD.fullmatch(name) and not value.isdigit()
    }
    if _WRITES_FILE.fullmatch(action_of(statement)):
        lists["FILE"] = keywords.get("FILE", _usual_files(statement))
    return {name: split_words(value, " ,") for name, value in lists.items() if value}


def _usual_files(statement: str) -> str:
    """Return the value that FILE has in a statement that does not give it, such as "HILLS"; "" if it has none."""
    facts = facts_of(action_of(statement))
    if facts.is_parallel:
        return ",".join(f"{facts.usual_file}.{argument}" for argument in arguments_of(statement))
    return facts.usual_file


def files_read(statement: str, folder: Path) -> list[str]:
    """List the files that a PLUMED statement is known to read, and whatever else it names that is a file in `folder`.

    No list of keywords would do: REFERENCE is a file in RMSD and an angle in ALPHABETA, and plugins have their own.
    """
    keywords = keywords_of(statement)
    written = files_written(statement)
    reads_its_file = _READS_FILE.fullmatch(action_of(statement)) is not None
    files = []
    if keywords.get("RESTART", "").upper() == "YES" and "STATE_RFILE" not in keywords:
        files += written.get("FILE", [])
    for name, value in keywords.items():
        if name in written or name.startswith(_KEYWORDS_WITHOUT_FILES):
            continue
        is_known_input = _READ_KEYWORD.fullmatch(name) or (name == "FILE" and reads_its_file)
        for word in split_words(value, " ,"):
            path = f"{word}.py" if name == "IMPORT" else word
            if not _is_constant(word) and (is_known_input or os.path.isfile(folder / path)):
                files.append(path)
            elif name.endswith("DIR") and os.path.isdir(folder / path):
                files += [f"{path}/{file.name}" for file in sorted((folder / path).iterdir()) if file.is_file()]
    return files


def _is_constant(word: str) -> bool:
    """Return whether PLUMED takes a word for a number, as it does "1.5" and "-pi/2"."""
    try:
        return not math.isnan(constant(word))
    except FormulaError:
        return False


def is_defined(value: str, labels: Iterable[str]) -> bool:
    """Return whether an action with one of these `labels` could give the value of this name, such as "d.x"."""
    return not set(_possible_labels(value)).isdisjoint(labels)


def needed_labels(statements: Sequence[str], wanted: Iterable[str]) -> set[str]:
    """Return the labels of the statements that give the `wanted` values, and of all on which those depend.

    An action depends on each one that it names: for a value, a virtual atom or a group.
    """
    mentioned = {label for value in wanted for label in _possible_labels(value)}
    needed = set()
    for statement in reversed(statements):
        label = label_of(statement)
        if label and label in mentioned:
            needed.add(label)
            for value in _NAME_IN_VALUE.findall(statement):
                mentioned.update(_possible_labels(value))
    return needed


def _possible_labels(value: str) -> list[str]:
    """List the labels whose action could give a value: as itself, a component or a shortcut's part.

    For "a_b.x" they are "a" and "a_b".
    """
    parts = value.partition(".")[0].split("_")
    return ["_".join(parts[:count]) for count in range(1, len(parts) + 1)]
