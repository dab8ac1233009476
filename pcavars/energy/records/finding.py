"""Finding the files of a run: the inputs and logs that write a given file, and the tables beside it."""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path
from typing import Any, Literal, TypeAlias, TypeVar, cast

from pcavars.energy.records.description import Description, is_file, with_suffix
from pcavars.energy.records.thermostat import Clue
from pcavars.io.formats.language import plumed_input as syntax
from pcavars.io.formats.language.action import Action
from pcavars.io.formats.language.plumed_log import MARK, read_setups
from pcavars.io.formats.tables.colvar import Colvar, ColvarHeader, header_of, read_colvar
from pcavars.io.formats.text import existing, first_lines, read_text, stream_lines
from pcavars.support.errors import PcavarsError, collected_warnings

# The names under which an action writes the file that is sought; none if it does not write one of that kind.
Writes: TypeAlias = Callable[[Action], Iterable[str]]
Derived = TypeVar("Derived")

_LARGEST_INPUT = 4 << 20
_LOG_LINES = 200_000  # an engine's log may be huge, and PLUMED starts near its top
_ENGINE_LOG = re.compile(r"GROMACS|Amber|LAMMPS|NAMD|CP2K|PLUMED")
_GROMACS_LOG = re.compile(r":-\) GROMACS|^GROMACS( version)?: ", re.MULTILINE)
_MAY_BE_INPUT = re.compile(
    r"^\s*(\S+:\s+)?(PRINT|INCLUDE|UNITS|\w*METAD\w*)\s|\sATOMS\d*=", re.IGNORECASE | re.MULTILINE
)
_STATEMENT = re.compile(r"(\S+: )?[A-Za-z]\w*( \w[\w-]*(=\S*)?)*")
_BRACES = re.compile(r"\{.*\}")
_PLACEHOLDER = re.compile(r"__[A-Z_]+__|\$|=_[A-Z]+_")
_PLUMED_BACKUP = re.compile(r"bck\.(\d+|last|torn\d+)\.")
_NUMBER = re.compile(r"\.(\d+)(?=\.|$)")


@dataclass
class Files:
    """Reads each file once, however many tables share a folder."""

    _folders: dict[Path, dict[Path, ColvarHeader | Literal["input", "log"]]] = field(default_factory=dict)
    _statements: dict[Path, list[str]] = field(default_factory=dict)
    _logs: dict[Path, list[Description]] = field(default_factory=dict)
    _inputs: dict[tuple[Path, Path, int | None], list[Description]] = field(default_factory=dict)
    _tables: dict[object, Colvar] = field(default_factory=dict)
    _derived: dict[Hashable, Any] = field(default_factory=dict)

    def table(self, path: Path, keep_repeats: bool = True) -> Colvar:
        key = self.resolved(path), keep_repeats
        if key not in self._tables:
            with collected_warnings():  # of a last line cut short
                self._tables[key] = read_colvar(path, keep_repeats)
        return self._tables[key]

    def resolved(self, path: Path) -> Path:
        return self.once(path, path.resolve)

    def once(self, key: Hashable, compute: Callable[[], Derived]) -> Derived:
        """Compute something from the files only the first time that it is asked for, since each walker asks again."""
        if key not in self._derived:
            self._derived[key] = compute()
        return cast(Derived, self._derived[key])

    def tables_beside(self, target: Path, with_backups: bool = False) -> dict[Path, ColvarHeader]:
        """The other tables in its folder. PLUMED's backups are of other runs, and go only with a backup."""
        backup = None if with_backups else backup_prefix(target)

        def tables() -> dict[Path, ColvarHeader]:
            contents = self._contents(target.parent).items()
            return {
                path: kind
                for path, kind in contents
                if isinstance(kind, ColvarHeader) and backup in (None, backup_prefix(path))
            }

        found = self.once(("tables", target.parent, backup), tables).copy()
        found.pop(target, None)
        return found

    def describing(
        self, target: Path, writes: Writes, named: Path | None = None, earlier: int = 0
    ) -> list[Description]:
        """The inputs, and then the logs, that write the target: the `named` one, or those beside it or a folder up.

        A file that was continued so many times also has the backups of as many `earlier` logs.
        """
        original = target.with_name(target.name.removeprefix(backup_prefix(target)))
        if named is not None:
            return self._writing(original, writes, [existing(named)])
        logs = [path for path, kind in self._contents(target.parent).items() if kind == "log" and _is_backup(path)]
        if backup_prefix(target):  # the inputs beside it may be of later runs
            return self._writing(original, writes, [log for log in logs if backup_prefix(log) == backup_prefix(target)])
        found = self._writing(target, writes, self._sources(target.parent))
        if all(description.is_log for description in found):
            above = self._writing(target, writes, self._sources(folder_above(target)))
            found += [description for description in above if not found or not description.is_log]
        included = {part.resolve() for description in found for part in description.parts}
        whole = [description for description in found if description.file.resolve() not in included]
        newest_first = sorted(logs, key=lambda log: list(map(int, re.findall(r"\d+", log.name))), reverse=True)
        backups = self._writing(target, writes, newest_first)[:earlier] if earlier else []
        return sorted(whole, key=lambda description: description.is_log) + backups

    def all_beside(self, target: Path, named: Path | None = None) -> list[Description]:
        """The `named` input or log, or those in the target's folder, whichever files they write."""
        found = []
        for source in [named] if named else self._sources(target.parent):
            options = (self._read(source, target.parent, replica) for replica in [*_numbers(target)[:1], None])
            found += next(filter(None, options), [])
        return found

    def require_description(self, path: Path) -> None:
        """Refuse a file that is neither a PLUMED input nor a log with PLUMED's setup."""
        is_log = self._kind(existing(path)) == "log"
        if is_log and any(_logged(path)):
            return
        if _GROMACS_LOG.search("\n".join(first_lines(path))):
            raise PcavarsError(
                f"{path} is a log of GROMACS's without PLUMED's setup. A GROMACS without PLUMED's patch writes that to "
                "PLUMED.OUT: name that file with --input, or the PLUMED input"
            )
        if is_log:
            raise PcavarsError(f"{path}: expected PLUMED's log up to 'Finished setup', found less. Name the input")
        self._own_statements(path, strict=True)

    def _writing(self, target: Path, writes: Writes, sources: Iterable[Path]) -> list[Description]:
        found: list[Description] = []
        name, folder, numbers = target.name, target.parent, _numbers(target)
        for source in sources:
            replicas = [number for number in numbers if self._logged(source) or _is_read_by(source, number)]
            for replica in (None, *replicas):
                for description in self._read(source, folder, replica):
                    if name in description.output_names:
                        found += islice(_placed(description, target, writes), 1)
        return found

    def _read(self, source: Path, folder: Path, replica: int | None) -> list[Description]:
        """For a run in this folder. Without a number, an input that lists replicas gives each of them."""
        if logged := self._logged(source):
            return [description for description in logged if description.replica == replica]
        if (key := (source, folder, replica)) not in self._inputs:
            self._inputs[key] = []
            with suppress(PcavarsError):
                self._inputs[key] = self._expanded(Description(source, [], folder, replica))
        return self._inputs[key]

    def _logged(self, source: Path) -> list[Description]:
        if source not in self._logs:
            self._logs[source] = list(_logged(source)) if self._kind(source) == "log" else []
        return self._logs[source]

    def _expanded(self, bare: Description) -> list[Description]:
        """With the statements of its file and of those that it includes."""
        parts: list[Path] = []
        doubts: list[str] = []

        def statements_of(path: Path, strict: bool) -> list[str]:
            lines = self._own_statements(path, strict)
            return lines if bare.replica is None else [syntax.for_replica(line, bare.replica) for line in lines]

        def included(name: str) -> list[str]:
            for path in chain(bare.places(name), replace(bare, folder=bare.file.parent).places(name)):
                parts.append(path)
                return statements_of(path, strict=True)
            doubts.append(f"{name}, which {bare.file} includes, is missing. It is taken to hold no bias and no UNITS.")
            return []

        statements = list(syntax.with_includes(statements_of(bare.file, strict=False), included))
        syntax.energy_unit_of(statements)  # refuses units that PLUMED would refuse
        count = max(map(syntax.replica_count, statements), default=0)
        versions = [[syntax.for_replica(line, n) for line in statements] for n in range(count)] or [statements]
        return [replace(bare, statements=lines, parts=parts, doubts=doubts) for lines in versions if lines]

    def _own_statements(self, path: Path, strict: bool = False) -> list[str]:
        """Empty for a file that is no input, such as a script or a template that holds one; an error if `strict`."""
        if path not in self._statements or (strict and not self._statements[path]):
            self._statements[path] = []
            statements = list(syntax.own_statements(read_text(path).lines))
            odd = [s for s in statements if not _STATEMENT.fullmatch(_BRACES.sub("", s)) or _PLACEHOLDER.search(s)]
            if strict and odd:
                raise PcavarsError(f"{path}: expected a PLUMED input or log, found the line {odd[0][:60]!r}")
            self._statements[path] = [] if odd else statements
        return self._statements[path]

    def _sources(self, folder: Path) -> list[Path]:
        contents = self._contents(folder).items()
        return self.once(
            ("sources", folder),
            lambda: [path for path, kind in contents if isinstance(kind, str) and not _is_backup(path)],
        )

    def _contents(self, folder: Path) -> dict[Path, ColvarHeader | Literal["input", "log"]]:
        if folder not in self._folders:
            self._folders[folder] = {}
            with suppress(OSError):
                kinds = {path: _kind_of(path) for path in sorted(folder.iterdir())}
                self._folders[folder] = {path: kind for path, kind in kinds.items() if kind is not None}
        return self._folders[folder]

    def _kind(self, path: Path) -> object:
        return self._folders[path.parent].get(path) if path.parent in self._folders else _kind_of(path)


def folder_above(target: Path) -> Path:
    return target.parent / ".." if target.parent.name in ("", "..") else target.parent.parent


def sibling_folders(target: Path) -> list[Path]:
    """Its own folder and those beside that."""
    try:
        return [folder for folder in sorted(folder_above(target).iterdir()) if folder.is_dir()]
    except OSError:
        return []


def _kind_of(path: Path) -> ColvarHeader | Literal["input", "log"] | None:
    with suppress(PcavarsError, OSError):
        lines = first_lines(path) if path.is_file() else []
        start = "\n".join(lines)
        if f"{MARK}PLUMED is starting" in start:  # also where an action prints a table into it
            return "log"
        if (header := header_of(lines)).names:
            return header
        if _MAY_BE_INPUT.search(start) and path.stat().st_size < _LARGEST_INPUT:
            return "input"
        if len(start) > 60_000 and _ENGINE_LOG.search(start) and path.suffix in (".log", ".out", ""):
            return "log"
    return None


def _logged(log: Path) -> Iterator[Description]:
    """One for each distinct start of PLUMED: a restart appends another."""
    with suppress(PcavarsError):
        setups = list(read_setups(islice(stream_lines(log), _LOG_LINES)))
        for setup in (setup for n, setup in enumerate(setups) if setup not in setups[n + 1 :]):
            clue = Clue(setup.thermal_energy, str(log), from_engine=True) if setup.thermal_energy else None
            replica = int(setup.suffix[1:]) if setup.suffix[1:].isdigit() else None
            yield Description(
                log, setup.statements, log.parent, replica, True, setup.engine, clue, starts=setups.count(setup)
            )


def _placed(description: Description, target: Path, writes: Writes) -> Iterator[Description]:
    """The description with the folder in which it ran, if it writes the target."""
    home = description.file.parent
    for name in (name for action in description.actions for name in writes(action)):
        for path in map(Path, dict.fromkeys([with_suffix(name, description.replica), name])):
            if path.name != target.name or (path.name == Path(name).name and not _may_lack_suffix(description)):
                continue
            # An input one folder up, whose own output lies elsewhere, is of another run.
            if is_file(home / path) and is_file(target) and (home / path).samefile(target):
                yield replace(description, folder=home)
            elif home.resolve() == target.parent.resolve() or not is_file(home / path):
                yield replace(description, folder=target.parent)


def _is_read_by(source: Path, replica: int) -> bool:
    """Replica 3 reads plumed.3.dat if there is one, else plumed.dat, and never plumed.2.dat."""
    if _numbers(source)[-1:] not in ([], [replica]):
        return False
    return not source.with_name(with_suffix(source.name, replica)).exists()


def _may_lack_suffix(description: Description) -> bool:
    """Walkers write their shared files without the replica's number. An input is tried without a number anyway."""
    return description.replica is None or description.is_log


@lru_cache(maxsize=1 << 14)
def _numbers(path: Path) -> Sequence[int]:
    return [int(number) for number in _NUMBER.findall(path.name.removeprefix(backup_prefix(path)))]


def backup_prefix(path: Path) -> str:
    """What was put before its name when it was moved out of the way, or kept before a mend."""
    return found[0] if (found := _PLUMED_BACKUP.match(path.name)) else ""


def _is_backup(path: Path) -> bool:
    """PLUMED's, GROMACS's or an editor's."""
    return bool(backup_prefix(path)) or path.name.startswith(("#", ".")) or path.name.endswith("~")
