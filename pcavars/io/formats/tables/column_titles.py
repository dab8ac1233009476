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
_TIMES = {"fs": 1e-3, "ps": 1.0, "ns": 1e3, "us": 1e6, "\u00b5s": 1e6, "\u03bcs": 1e6, "ms": 1e9}
_TIMES |= {"femtosecond": 1e-3, "picosecond": 1.0, "nanosecond": 1e3, "microsecond": 1e6}
_ENERGIES = {name.lower(): size for name, size in ENERGY_UNITS.items()}
_OTHER_UNITS = re.compile(
    r"(?:nm|pm|a|\u00e5|angstroms?|rad|radians?|deg|degrees?|\u00b0|k|kb?t|bar|s|a\.?u\.?|%)(?:\^?\d)?"
)
_BRACKETED = re.compile(r"(.*?)(\s*)[(\[]([^()\[\]]*)[)\]]")
_BEFORE_UNIT = re.compile(r"(?P<sure>\s*[/,]\s*|\s+in\s+)|[\s_]+")
_COUNTER = re.compile(
    r"_?(?:unnamed:_\d+|level_\d+|(?:frame|(?:time_?)?step|row|index)s?(?:_?(?:no\.?|nr|number|index|id))?)_?",
    re.IGNORECASE,
)


class CaselessNames(tuple[str, ...]):
    """Names that are also found in other capitals, unless two of them differ in nothing else."""

    def __contains__(self, name: object) -> bool:
        return super().__contains__(self._spelling(name))

    def index(self, name: Any, *bounds: Any) -> int:
        return super().index(self._spelling(name), *bounds)

    def _spelling(self, name: object) -> object:
        # A flag may give the whole title, unit and all; but not the time's, whose numbers were converted.
        short = split_title(str(name).replace("_/_", " / "))[0].lower()
        for wanted in (str(name).lower(), *[short] * (short != "time")):
            if alike := [title for title in self if title.lower() == wanted]:
                return alike[0] if len(alike) == 1 else name
        return name


def is_reserved(name: str) -> bool:
    """Whether a column of this name has a meaning of its own, so that it must hold numbers."""
    return bool(_RESERVED.search(name))


def is_counter(title: str) -> bool:
    """Whether a column of this title tells which row this is, and nothing about the system."""
    first, *rest = re.split(r"[\s_/,]+", title, maxsplit=1)
    is_time = first.lower() == "time" and all(map(_is_unit, rest))
    return is_time or bool(_COUNTER.fullmatch(re.sub(r"[\s#]+", "_", title)))


def split_title(title: str) -> tuple[str, str]:
    """The name and the unit in 'Time (ps)', 'x / nm' or 'time_ns'. The ends of 'd(1)' and 'd_a' are part of a name."""
    found = _BRACKETED.fullmatch(title)
    if found and found[1] and (found[2] or _is_unit(found[3])):
        return found[1].rstrip("_/, ") or found[1], found[3]
    for mark in _BEFORE_UNIT.finditer(title):
        name, unit = title[: mark.start()], title[mark.end() :]
        if name.lower() == "time":
            fits = _bare(unit) in _TIMES
        elif is_energy(name):  # an unknown unit must be refused, or the bias would pass for a variable
            fits = bool(mark["sure"]) or _bare(unit) in (*_ENERGIES, "kt", "kbt")
        else:
            fits = mark[0] == " / " and _is_unit(unit)
        if name and fits:
            return name, unit
    return title, ""


def split_titles(titles: Sequence[str]) -> list[tuple[str, str]]:
    """The same for a header. Beside 'time', 'time_ns' is a copy in another unit, and keeps its whole title."""
    parts = [split_title(title) for title in titles]
    for place in reversed(range(len(parts))):
        name, unit = parts[place]
        is_taken = sum(other.lower() == name.lower() for other, _ in parts) > 1
        if unit and is_taken and not _BRACKETED.fullmatch(titles[place]):
            parts[place] = titles[place], ""
    return parts


def is_energy(name: str) -> bool:
    """Whether a column of this name is a bias, or another energy of one."""
    return is_reserved(name) and bool(_ENERGY_COLUMN.search(name.lower()))


def gives_scale(titles: Sequence[str], cells: Sequence[str]) -> bool:
    """Whether these cells are units that change a number. Above the names, any others may as well be a title."""
    matters = (
        _bare(cell) in _TIMES or _bare(cell) in _ENERGIES or (is_energy(title) and _is_unit(cell))
        for title, cell in zip(titles, cells, strict=True)
    )
    return any(matters) and is_unit_row(titles, cells)


def is_unit_row(titles: Sequence[str], cells: Sequence[str]) -> bool:
    """Whether the cells under these titles are all units, or have one under the time and no number."""
    given = [cell for cell in cells if cell.strip("-") and cell != "1"]  # marks of a quantity without a unit
    if not given:
        return any(cells) and "1" not in cells
    if any(re.match(r"[-+.,]*\d(?!/)", cell) for cell in given):
        return False
    has_time = any(title.lower() == "time" and _is_unit(cell) for title, cell in zip(titles, cells, strict=True))
    return has_time or all(_is_unit(cell) or cell[0] in "([" for cell in given)


def column_names(titles: Sequence[str], path: PathLike, line: int) -> list[str]:
    """One word each. Reserved words lose their capitals, and so do all where the whole header was given them."""
    words = [re.sub(r"[\s#]+", "_", title) for title in titles]
    names = [_RESERVED.sub(lambda found: found[0].lower(), word) for word in words]
    is_restyled = any(words == list(map(style, words)) for style in (str.upper, str.title, str.capitalize))
    if is_restyled and names != words:
        names = [name.lower() for name in names]
    if repeated := [name for place, name in enumerate(names) if name in names[:place]]:
        raise error_at(path, line, f"expected different names, found {listing(repeated)} twice. Rename one column")
    return names


def table_units(names: Sequence[str], units: Sequence[str], path: PathLike, line: int) -> tuple[float, float]:
    """That of the time in ps, and that of the biases in kJ/mol. Other columns keep theirs."""
    given = {name: _bare(unit) for name, unit in zip(names, units, strict=True) if _bare(unit).strip("-")}
    biases = {name: unit for name, unit in given.items() if _ENERGY_COLUMN.search(name)}
    for name, unit in given.items():
        known = _TIMES if name == "time" else _ENERGIES if name in biases else None
        if known and unit not in known:
            usual = "fs, ps, ns or us" if name == "time" else "kJ/mol, kcal/mol, J/mol, eV or Ha"
            raise error_at(
                path, line, f"expected {usual} as the unit of {name}, found {excerpt(unit)}. Convert the column"
            )
    # Any column of energies can be named as the bias.
    energies = sorted({unit for unit in (biases or given).values() if unit in _ENERGIES})
    if len(energies) > 1 and biases:
        raise error_at(path, line, f"expected one unit for all biases, found {listing(energies)}. Convert one column")
    has_one = len(energies) == 1 and ENERGY_UNIT_COLUMN not in names
    return _TIMES[given.get("time", "ps")], _ENERGIES[energies[0]] if has_one else 1.0


def _bare(unit: str) -> str:
    unit = re.sub(r"[ *\u00b7]?mol\^?-1$|[ _]?(?:per[ _]?)?(?<!/)(?<!/ )mol$", "/mol", unit.strip("()[] ").lower())
    unit = unit.replace(" ", "").replace("seconds", "second")
    return f"{unit}/mol" if unit in ("kj", "kcal") else unit


def _is_unit(cell: str) -> bool:
    unit = _bare(cell)
    return unit in _TIMES or unit in _ENERGIES or bool(_OTHER_UNITS.fullmatch(unit))
