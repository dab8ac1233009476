"""What the titles of a spreadsheet's columns say: names as PLUMED would write them, and units."""

import re
from collections.abc import Sequence
from typing import Any

from pcavars.support.aliases import PathLike
from pcavars.support.errors import error_at, excerpt, listing
from pcavars.support.units import ENERGY_UNITS

WALKER_COLUMNS = ("walker", "walker_id", "replica", "replica_id")
ENERGY_UNIT_COLUMN = "energy_unit"  # holds the unit of a table's energies, in kJ/mol
_RESERVED = re.compile(
    rf"^(?:time|(?:log)?weights?|{'|'.join(WALKER_COLUMNS)})$|(?:^|(?<=\.))(?:r?bias|rct|work)$|_bias$", re.IGNORECASE
)
_ENERGY_COLUMN = re.compile(r"(?:bias|rct|work)$")
# The size of each unit, in ps and in kJ/mol.
_TIME_UNITS = {"fs": 1e-3, "ps": 1.0, "ns": 1e3, "us": 1e6, "\u00b5s": 1e6, "\u03bcs": 1e6, "ms": 1e9}
_TIME_UNITS |= {"femtosecond": 1e-3, "picosecond": 1.0, "nanosecond": 1e3, "microsecond": 1e6}
_ENERGY_UNITS = {name.lower(): size for name, size in ENERGY_UNITS.items()}
_OTHER_UNITS = re.compile(
    r"(?:nm|pm|a|\u00e5|angstroms?|rad|radians?|deg|degrees?|\u00b0|k|kb?t|bar|s|a\.?u\.?|%)(?:\^?\d)?"
)
_PER_MOLE = re.compile(r"[ *\u00b7]?mol\^?-1$|[ _]?(?:per[ _]?)?(?<!/)(?<!/ )mol$")  # all spellings but "/mol"
_BRACKETED = re.compile(r"(?P<name>.*?)(?P<space>\s*)[(\[](?P<unit>[^()\[\]]*)[)\]]")
_BEFORE_UNIT = re.compile(r"(?P<sure>\s*[/,]\s*|\s+in\s+)|[\s_]+")
_STARTS_WITH_NUMBER = re.compile(r"[-+.,]*\d(?!/)")  # but not as 1/ps does
_COUNTER = re.compile(
    r"_?(?:unnamed:_\d+|level_\d+|(?:frame|(?:time_?)?step|row|index)s?(?:_?(?:no\.?|nr|number|index|id))?)_?",
    re.IGNORECASE,
)


class CaselessNames(tuple[str, ...]):
    """Names of columns that are also found in other capitals, unless two of them differ in nothing else."""

    def __contains__(self, name: object) -> bool:
        return super().__contains__(self._spelling(name))

    def index(self, name: Any, *bounds: Any) -> int:
        """Return the position of a name, which may be given in other capitals or with its unit."""
        return super().index(self._spelling(name), *bounds)

    def _spelling(self, name: object) -> object:
        """Return the one name here that matches `name` but for capitals or a unit; else return `name` unchanged."""
        candidates = [str(name).lower()]
        # A flag may give the whole title, unit and all; but not the time's, whose numbers were converted.
        without_unit, _ = split_title(str(name).replace("_/_", " / "))
        if without_unit.lower() != "time":
            candidates.append(without_unit.lower())
        for candidate in candidates:
            matches = [title for title in self if title.lower() == candidate]
            if len(matches) == 1:
                return matches[0]
            if matches:
                break
        return name


def is_reserved(name: str) -> bool:
    """Return whether a column's name has a meaning of its own, as a time, weight, walker or bias has."""
    return bool(_RESERVED.search(name))


def is_energy(name: str) -> bool:
    """Return whether a column's name is that of a bias, or of another energy of one, such as its work."""
    return is_reserved(name) and bool(_ENERGY_COLUMN.search(name.lower()))


def is_counter(title: str) -> bool:
    """Return whether a column of this title only tells the rows apart, as a time, a step or an index does."""
    first_word, *rest = re.split(r"[\s_/,]+", title, maxsplit=1)
    is_time = first_word.lower() == "time" and all(map(_is_unit, rest))
    return is_time or bool(_COUNTER.fullmatch(_as_one_word(title)))


def split_title(title: str) -> tuple[str, str]:
    """Split a column's title, such as 'Time (ps)', 'x / nm' or 'time_ns', into its name and its unit, or "".

    The ends of 'd(1)' and 'd_a' are part of a name.
    """
    bracketed = _BRACKETED.fullmatch(title)
    if bracketed and bracketed["name"] and (bracketed["space"] or _is_unit(bracketed["unit"])):
        name = bracketed["name"]
        return name.rstrip("_/, ") or name, bracketed["unit"]
    for separator in _BEFORE_UNIT.finditer(title):
        name = title[: separator.start()]
        unit = title[separator.end() :]
        if name.lower() == "time":
            is_its_unit = _normal_unit(unit) in _TIME_UNITS
        elif is_energy(name):  # an unknown unit must be refused, or the bias would pass for a variable
            is_its_unit = bool(separator["sure"]) or _normal_unit(unit) in (*_ENERGY_UNITS, "kt", "kbt")
        else:
            is_its_unit = separator[0] == " / " and _is_unit(unit)
        if name and is_its_unit:
            return name, unit
    return title, ""


def split_titles(titles: Sequence[str]) -> list[tuple[str, str]]:
    """Split each title of a header into its name and its unit, or "".

    Beside 'time', 'time_ns' is a copy in another unit, and keeps its whole title as its name.
    """
    parts = [split_title(title) for title in titles]
    for column in reversed(range(len(parts))):
        name, unit = parts[column]
        is_shared = sum(other.lower() == name.lower() for other, _ in parts) > 1
        if unit and is_shared and not _BRACKETED.fullmatch(titles[column]):
            parts[column] = (titles[column], "")
    return parts


def gives_scale(titles: Sequence[str], cells: Sequence[str]) -> bool:
    """Return whether `cells` are a row of units for these `titles`, with a unit of time or energy among them.

    Only those change a number. Above the names, a row of other units may as well be a title.
    """
    for title, cell in zip(titles, cells, strict=True):
        unit = _normal_unit(cell)
        if unit in _TIME_UNITS or unit in _ENERGY_UNITS or (is_energy(title) and _is_unit(cell)):
            return is_unit_row(titles, cells)
    return False


def is_unit_row(titles: Sequence[str], cells: Sequence[str]) -> bool:
    """Return whether the `cells` under these `titles` are all units, or have one under the time and no number."""
    given = [cell for cell in cells if cell.strip("-") and cell != "1"]  # those mark a quantity without a unit
    if not given:
        return any(cells) and "1" not in cells
    if any(_STARTS_WITH_NUMBER.match(cell) for cell in given):
        return False
    has_time_unit = any(title.lower() == "time" and _is_unit(cell) for title, cell in zip(titles, cells, strict=True))
    return has_time_unit or all(_is_unit(cell) or cell[0] in "([" for cell in given)


def column_names(titles: Sequence[str], path: PathLike, line: int) -> list[str]:
    """Turn the titles on this `line` of a file into names of one word each. Raise if two are the same.

    Reserved words lose their capitals, and so do all names where the whole header was given capitals.
    """
    words = [_as_one_word(title) for title in titles]
    names = [_RESERVED.sub(lambda found: found[0].lower(), word) for word in words]
    is_capitalised = any(words == list(map(style, words)) for style in (str.upper, str.title, str.capitalize))
    if is_capitalised and names != words:
        names = [name.lower() for name in names]
    repeated = [name for column, name in enumerate(names) if name in names[:column]]
    if repeated:
        raise error_at(path, line, f"expected different names, found {listing(repeated)} twice. Rename one column")
    return names


def table_units(names: Sequence[str], units: Sequence[str], path: PathLike, line: int) -> tuple[float, float]:
    """Return the size of a table's unit of time in ps, and that of its unit of energy in kJ/mol; 1 where it has none.

    `units` are those of the columns `names`, as this `line` of the file writes them. Other columns keep theirs.
    """
    given = {name: unit for name, unit in zip(names, map(_normal_unit, units), strict=True) if unit.strip("-")}
    for name, unit in given.items():
        _require_known_unit(name, unit, path, line)
    time_scale = _TIME_UNITS[given.get("time", "ps")]

    bias_units = {unit for name, unit in given.items() if _ENERGY_COLUMN.search(name)}
    if len(bias_units) > 1:
        found = listing(sorted(bias_units))
        raise error_at(path, line, f"expected one unit for all biases, found {found}. Convert one column")
    # Without a bias by name, any column of energies can be named as the bias.
    energy_units = bias_units or {unit for unit in given.values() if unit in _ENERGY_UNITS}
    if len(energy_units) != 1 or ENERGY_UNIT_COLUMN in names:
        return time_scale, 1.0
    return time_scale, _ENERGY_UNITS[energy_units.pop()]


def _require_known_unit(name: str, unit: str, path: PathLike, line: int) -> None:
    """Raise if the column `name` is the time or a bias, and this `line` gives it a unit that we cannot convert."""
    if name == "time" and unit not in _TIME_UNITS:
        usual = "fs, ps, ns or us"
    elif _ENERGY_COLUMN.search(name) and unit not in _ENERGY_UNITS:
        usual = "kJ/mol, kcal/mol, J/mol, eV or Ha"
    else:
        return
    raise error_at(path, line, f"expected {usual} as the unit of {name}, found {excerpt(unit)}. Convert the column")


def _as_one_word(title: str) -> str:
    """Replace each stretch of blanks and "#" in a title by an underscore."""
    return re.sub(r"[\s#]+", "_", title)


def _normal_unit(unit: str) -> str:
    """Spell a unit in the one way that our tables have it: "(kJ mol-1)" and "kJ" both become "kj/mol"."""
    unit = _PER_MOLE.sub("/mol", unit.strip("()[] ").lower())
    unit = unit.replace(" ", "").replace("seconds", "second")
    if unit in ("kj", "kcal"):
        return f"{unit}/mol"
    return unit


def _is_unit(cell: str) -> bool:
    """Return whether a cell holds a known unit, of time, energy, length or another common quantity."""
    unit = _normal_unit(cell)
    return unit in _TIME_UNITS or unit in _ENERGY_UNITS or bool(_OTHER_UNITS.fullmatch(unit))
