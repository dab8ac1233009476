"""The files beside a COLVAR that belong to its run: the input, hills, and the kernels of OPES.

None counts by its name alone. An input must print just these columns, and hills must lie on the run's own path.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from pcavars.core.timeline import rounding
from pcavars.formats import plumed_input as syntax
from pcavars.formats.colvar import Colvar, read_colvar
from pcavars.formats.hills import Hills, as_hills, has_widths, hill_variables, is_hills, is_kernels, merged
from pcavars.formats.text import first_lines, read_text
from pcavars.support.aliases import Floats, Ints, PathLike
from pcavars.support.errors import PcavarsError, collected_warnings

_LARGEST_INPUT = 4 << 20
_PROBED = 300  # hills whose centres are sought among the rows
_WALKER_SUFFIX = re.compile(r"\.\d+(?=(\.[A-Za-z]+)?$)")


@dataclass
class Companions:
    """Reads each file once, however many COLVAR files share a folder. `named` are hills that the user vouches for."""

    named: Sequence[PathLike] = ()
    _folders: dict[Path, dict[Path, list[str]]] = field(default_factory=dict)
    _inputs: dict[Path, list[str]] = field(default_factory=dict)
    _tables: dict[Path, Colvar] = field(default_factory=dict)

    def statements(self, table: Colvar) -> list[str]:
        """Those of the input that printed the table; none unless all such inputs agree on units and temperatures."""
        name, found = Path(table.file).name, []
        for path, start in self._beside(table).items():
            statements = [] if _fields(start) else self._input(path)
            if any(_prints(statement, name, table.names) for statement in statements):
                found.append(statements)
        facts = {
            (syntax.units_of(lines).energy, *sorted({syntax.keyword(line, "TEMP") for line in lines}))
            for lines in found
        }
        return found[0] if len(facts) == 1 else []

    def hill_unit(self, hills: Colvar) -> float | None:
        """The energy unit in kJ/mol, if the inputs beside these hills that write them agree on one."""
        name, units = Path(hills.file).name, set()
        for path, start in self._beside(hills).items():
            statements = [] if _fields(start) else self._input(path)
            for line in (line for line in statements if syntax.action_of(line) in ("METAD", "PBMETAD")):
                files = [Path(file).name for file in (syntax.keyword(line, "FILE") or "HILLS").split(",")]
                if name in files or _WALKER_SUFFIX.sub("", name) in files:
                    units.add(syntax.units_of(statements).energy)
        return units.pop() if len(units) == 1 else None

    def hills(self, table: Colvar) -> list[Hills]:
        """One entry for each bias that has them, with those of all its walkers."""
        named = [Path(path) for path in self.named]
        paths = named or [path for path, start in self._beside(table).items() if is_hills(_fields(start))]
        families: dict[object, list[Colvar]] = {}
        for path in paths:
            with suppress(*([] if named else [PcavarsError])):  # another run's may be empty, or damaged
                hills = self._table(path)
                as_hills(hills)
                # Only walkers that share their hills through files write the column "clock".
                family = _WALKER_SUFFIX.sub("", str(path.resolve())) if "clock" in hills.names else path.resolve()
                families.setdefault((family, hills.names), []).append(hills)
        own = [files for files in families.values() if any(len(_rows_at_centres(hills, table)[0]) for hills in files)]
        if named and not own:
            raise PcavarsError(
                f"no hill of {', '.join(map(str, named))} lies on a row of {table.file}. They must be of the same run, "
                "and the COLVAR must print their variables"
            )
        return [merged([as_hills(hills) for hills in files]) for files in own]

    def kernels(self, table: Colvar) -> tuple[Colvar, Ints, Ints] | None:
        """The kernels of OPES, with the rows of the table and the kernels that coincide."""
        for path, start in self._beside(table).items():
            if is_kernels(_fields(start)) and has_widths(_fields(start)):
                with suppress(PcavarsError):
                    rows, kernels = _rows_at_centres(self._table(path), table)
                    if len(rows):
                        return self._table(path), rows, kernels
        return None

    def _beside(self, table: Colvar) -> dict[Path, list[str]]:
        """The first line of each text file in the table's folder, but for PLUMED's backups of other runs."""
        own = Path(table.file)
        if own.parent not in self._folders and own.is_file():
            starts = self._folders[own.parent] = {}
            for path in sorted(own.parent.iterdir()):
                with suppress(PcavarsError):
                    start = first_lines(path) if path.is_file() and not path.name.startswith("bck.") else []
                    if _fields(start) or (start and path.stat().st_size < _LARGEST_INPUT):
                        starts[path] = start[:1]
        return self._folders[own.parent] if own.is_file() else {}

    def _input(self, path: Path) -> list[str]:
        """Its statements; none for a file that prints nothing or is no input."""
        if path not in self._inputs:
            self._inputs[path] = []
            with suppress(PcavarsError):
                lines = read_text(path).lines
                if any("PRINT" in line and not line.startswith("PLUMED:") for line in lines):
                    statements = list(syntax.read_statements(lines, path.parent))
                    syntax.units_of(statements)
                    self._inputs[path] = statements
        return self._inputs[path]

    def _table(self, path: Path) -> Colvar:
        if path not in self._tables:
            with collected_warnings():  # of a last line cut short
                self._tables[path] = read_colvar(path, keep_repeats=True)
        return self._tables[path]


def _fields(start: list[str]) -> tuple[str, ...]:
    return tuple(start[0].split()[2:]) if start and start[0].startswith("#! FIELDS") else ()


def _prints(statement: str, file: str, names: tuple[str, ...]) -> bool:
    target = Path(syntax.keyword(statement, "FILE")).name
    if syntax.action_of(statement) != "PRINT" or target not in (file, _WALKER_SUFFIX.sub("", file)):
        return False
    arguments = syntax.arguments_of(statement)
    if not any("*" in argument for argument in arguments):
        return ("time", *arguments) == names
    return all(any(fnmatchcase(name, argument) for argument in arguments) for name in names[1:])


def _rows_at_centres(hills: Colvar, table: Colvar) -> tuple[Ints, Ints]:
    """The rows of the table that have the time and the centre of one of the first hills, and those hills.

    Both are empty unless that holds for most times that the two share.
    """
    names, none = hill_variables(hills.names), np.zeros(0, np.int64)
    if not names or not set(names) <= set(table.names) or table.times is None or hills.times is None:
        return none, none
    ends = np.flatnonzero(np.diff(table.times) < 0)
    times = table.times[: ends[0] + 1] if len(ends) else table.times  # until its clock starts again
    probed = np.flatnonzero((hills.times >= times[0]) & (hills.times <= times[-1]))
    rows = np.minimum(np.searchsorted(times, hills.times[probed] - rounding(times)), len(times) - 1)
    is_printed = np.abs(times[rows] - hills.times[probed]) <= rounding(times)
    rows, probed = rows[is_printed][:_PROBED], probed[is_printed][:_PROBED]
    ours: Floats = table.values[rows[:, None], table.slots(names)]
    widths = hills.values[probed[:, None], [len(names) + 1]]
    agree = (np.abs(ours - hills.values[probed[:, None], hills.slots(names)]) <= 0.02 * widths).all(axis=1)
    return (rows[agree], probed[agree]) if 2 * agree.sum() > len(np.unique(rows)) else (none, none)
