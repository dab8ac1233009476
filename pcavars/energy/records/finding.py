"""Finding the files of a run: the inputs and logs that write a given file, and the tables beside it."""

import re
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

from pcavars.energy.records.description import RunDescription, is_file, with_replica_number
from pcavars.energy.records.file_kinds import (
    FileKind,
    backup_prefix,
    is_backup,
    is_gromacs_log,
    is_statement,
    kind_of_file,
    numbers_in_name,
    read_log,
)
from pcavars.io.formats.language import plumed_input as syntax
from pcavars.io.formats.language.action import Action
from pcavars.io.formats.tables.colvar import Colvar, ColvarHeader, read_colvar
from pcavars.io.formats.text import existing, read_text
from pcavars.support.errors import PcavarsError, collected_warnings

# Gives the names under which an action writes the kind of file that is sought; none if it writes no such file.
WrittenNames: TypeAlias = Callable[[Action], Iterable[str]]
Derived = TypeVar("Derived")


class FileCache:
    """A cache of the tables, inputs and logs of runs. It reads each file once, however many tables share a folder."""

    def __init__(self) -> None:
        self._folders: dict[Path, dict[Path, FileKind]] = {}
        self._statements: dict[Path, list[str]] = {}
        self._logs: dict[Path, list[RunDescription]] = {}
        self._inputs: dict[tuple[Path, Path, int | None], list[RunDescription]] = {}
        self._tables: dict[tuple[Path, bool], Colvar] = {}
        self._derived: dict[Hashable, Any] = {}

    def table(self, path: Path, keep_repeats: bool = True) -> Colvar:
        """Read a table, or return it from the cache. Without `keep_repeats`, rows that a restart repeats count once."""
        key = (self.resolved(path), keep_repeats)
        if key not in self._tables:
            with collected_warnings():  # a last line that was cut short deserves no warning here
                self._tables[key] = read_colvar(path, keep_repeats)
        return self._tables[key]

    def resolved(self, path: Path) -> Path:
        """Return the absolute path without links, and ask the system for it only once."""
        return self.once(path, path.resolve)

    def once(self, key: Hashable, compute: Callable[[], Derived]) -> Derived:
        """Return `compute()`, which is called only the first time for each `key`, since each walker asks again."""
        if key not in self._derived:
            self._derived[key] = compute()
        return cast(Derived, self._derived[key])

    def tables_beside(self, target: Path, with_backups: bool = False) -> dict[Path, ColvarHeader]:
        """Return the headers of the other tables in the folder of the file `target`, by their paths.

        PLUMED's backups are of other runs. So unless `with_backups` is set, they go only with a like backup.
        """
        prefix = None if with_backups else backup_prefix(target)
        key = ("tables", target.parent, prefix)
        headers = self.once(key, lambda: self._headers(target.parent, prefix)).copy()
        headers.pop(target, None)
        return headers

    def describing(
        self, target: Path, written_names: WrittenNames, named: Path | None = None, earlier_logs: int = 0
    ) -> list[RunDescription]:
        """Return the inputs, and then the logs, that write the file `target`. They lie beside it, or one folder up.

        Args:
            written_names: Gives the names under which an action writes a file of the target's kind.
            named: The user's input or log. If it is given, no other is looked at.
            earlier_logs: How many backups of logs to add, the newest first: one for each time the file was continued.
        """
        prefix = backup_prefix(target)
        original = target.with_name(target.name.removeprefix(prefix))
        if named is not None:
            return self._writing(original, written_names, [existing(named)])
        old_logs = [path for path, kind in self._contents(target.parent).items() if kind == "log" and is_backup(path)]
        if prefix:  # the inputs beside a backup may be of later runs
            own_logs = [log for log in old_logs if backup_prefix(log) == prefix]
            return self._writing(original, written_names, own_logs)
        found = _without_included(self._writing_nearby(target, written_names))
        found.sort(key=lambda description: description.is_log)
        if earlier_logs:
            newest_first = sorted(old_logs, key=_backup_numbers, reverse=True)
            found += self._writing(target, written_names, newest_first)[:earlier_logs]
        return found

    def all_beside(self, target: Path, named: Path | None = None) -> list[RunDescription]:
        """Return the inputs and logs in the folder of the file `target`, or the `named` one, whatever they write.

        Each is read for the replica whose number the target's name holds, or failing that for a lone run.
        """
        sources = [named] if named else self._inputs_and_logs(target.parent)
        found = []
        for source in sources:
            for replica in (*numbers_in_name(target)[:1], None):
                if descriptions := self._read(source, target.parent, replica):
                    found += descriptions
                    break
        return found

    def require_description(self, path: Path) -> None:
        """Raise unless a file is a PLUMED input, or a log that holds PLUMED's setup."""
        is_log = self._kind(existing(path)) == "log"
        if is_log and read_log(path):
            return
        if is_gromacs_log(path):
            raise PcavarsError(
                f"{path} is a log of GROMACS's without PLUMED's setup. A GROMACS without PLUMED's patch writes that to "
                "PLUMED.OUT: name that file with --input, or the PLUMED input"
            )
        if is_log:
            raise PcavarsError(f"{path}: expected PLUMED's log up to 'Finished setup', found less. Name the input")
        self._own_statements(path, strict=True)

    def _writing_nearby(self, target: Path, written_names: WrittenNames) -> list[RunDescription]:
        """Return the inputs and logs that write `target`: those beside it, and if none is an input, one folder up."""
        beside = self._writing(target, written_names, self._inputs_and_logs(target.parent))
        if not all(description.is_log for description in beside):
            return beside
        above = self._writing(target, written_names, self._inputs_and_logs(folder_above(target)))
        if not beside:
            return above
        return beside + [description for description in above if not description.is_log]

    def _writing(self, target: Path, written_names: WrittenNames, sources: Iterable[Path]) -> list[RunDescription]:
        """Return the descriptions in these inputs and logs that write `target`, for a lone run or for its replica."""
        name = target.name
        folder = target.parent
        numbers = numbers_in_name(target)
        found = []
        for source in sources:
            replicas = [number for number in numbers if self._logged(source) or _is_read_by(source, number)]
            candidates = chain.from_iterable(self._read(source, folder, replica) for replica in (None, *replicas))
            for description in candidates:
                if name not in description.output_names:
                    continue
                run_folder = _folder_of_run(description, target, written_names)
                if run_folder is not None:
                    found.append(replace(description, folder=run_folder))
        return found

    def _read(self, source: Path, folder: Path, replica: int | None) -> list[RunDescription]:
        """Read an input or a log as that of this `replica` of a run in `folder`. A faulty one gives no description.

        Without a replica, an input with @replicas lists gives one description for each of its replicas.
        """
        if logged := self._logged(source):
            return [description for description in logged if description.replica == replica]
        key = (source, folder, replica)
        if key not in self._inputs:
            try:
                self._inputs[key] = self._read_input(source, folder, replica)
            except PcavarsError:
                self._inputs[key] = []
        return self._inputs[key]

    def _logged(self, source: Path) -> list[RunDescription]:
        """Return the descriptions that a log holds, from the cache. A file that is no log has none."""
        if source not in self._logs:
            self._logs[source] = []
            if self._kind(source) == "log":
                self._logs[source] = read_log(source)
        return self._logs[source]

    def _read_input(self, source: Path, folder: Path, replica: int | None) -> list[RunDescription]:
        """Read a PLUMED input with the files that it includes, as that of this `replica` of a run in `folder`.

        Without a replica, an input with @replicas lists gives one description for each of its replicas.
        """
        bare = RunDescription(source, [], folder, replica)
        included: list[Path] = []
        assumptions: list[str] = []

        def statements_of(path: Path, strict: bool) -> list[str]:
            """Return the statements of one file, with this replica's values in place of @replicas lists."""
            lines = self._own_statements(path, strict)
            if replica is None:
                return lines
            return [syntax.for_replica(line, replica) for line in lines]

        def read_included(name: str) -> list[str]:
            """Return the statements of the INCLUDE file `name`, and note its path, or else that it is missing."""
            path = next(chain(bare.places(name), replace(bare, folder=source.parent).places(name)), None)
            if path is None:
                assumptions.append(
                    f"{name}, which {source} includes, is missing. It is taken to hold no bias and no UNITS."
                )
                return []
            included.append(path)
            return statements_of(path, strict=True)

        statements = list(syntax.with_includes(statements_of(source, strict=False), read_included))
        syntax.energy_unit_of(statements)  # raises for units that PLUMED would refuse
        versions = _for_each_replica(statements)
        return [
            replace(bare, statements=lines, included=included, assumptions=assumptions) for lines in versions if lines
        ]

    def _own_statements(self, path: Path, strict: bool = False) -> list[str]:
        """Return the statements of a PLUMED input, without following its INCLUDE lines.

        A file that is no input, such as a script or a template that holds one, has none; or it raises if `strict`.
        """
        if path not in self._statements or (strict and not self._statements[path]):
            self._statements[path] = []
            statements = list(syntax.own_statements(read_text(path).lines))
            odd_lines = [line for line in statements if not is_statement(line)]
            if not odd_lines:
                self._statements[path] = statements
            elif strict:
                raise PcavarsError(f"{path}: expected a PLUMED input or log, found the line {odd_lines[0][:60]!r}")
        return self._statements[path]

    def _headers(self, folder: Path, prefix: str | None) -> dict[Path, ColvarHeader]:
        """Return the headers of a folder's tables: of those with this backup `prefix`, or of all if it is None."""
        return {
            path: kind
            for path, kind in self._contents(folder).items()
            if isinstance(kind, ColvarHeader) and prefix in (None, backup_prefix(path))
        }

    def _inputs_and_logs(self, folder: Path) -> list[Path]:
        """Return the PLUMED inputs and logs in a folder, without backups."""
        contents = self._contents(folder).items()
        return self.once(
            ("sources", folder),
            lambda: [path for path, kind in contents if isinstance(kind, str) and not is_backup(path)],
        )

    def _contents(self, folder: Path) -> dict[Path, FileKind]:
        """Return the kind of each table, input and log in a folder, by path. One that cannot be listed is empty."""
        if folder not in self._folders:
            self._folders[folder] = {}
            with suppress(OSError):
                kinds = {path: kind_of_file(path) for path in sorted(folder.iterdir())}
                self._folders[folder] = {path: kind for path, kind in kinds.items() if kind is not None}
        return self._folders[folder]

    def _kind(self, path: Path) -> FileKind | None:
        """Return the kind of one file, from the cache if its folder has been listed."""
        if path.parent in self._folders:
            return self._folders[path.parent].get(path)
        return kind_of_file(path)


def folder_above(target: Path) -> Path:
    """Return the folder above the one that holds the file `target`, also for a relative path."""
    if target.parent.name in ("", ".."):
        return target.parent / ".."
    return target.parent.parent


def sibling_folders(target: Path) -> list[Path]:
    """Return the folder that holds the file `target` and those beside that, sorted by name."""
    try:
        return [folder for folder in sorted(folder_above(target).iterdir()) if folder.is_dir()]
    except OSError:
        return []


def _for_each_replica(statements: list[str]) -> list[list[str]]:
    """Return an input's statements once for each replica that its @replicas lists name, or else as they are."""
    versions = []
    for replica in range(max(map(syntax.replica_count, statements), default=0)):
        versions.append([syntax.for_replica(line, replica) for line in statements])
    return versions or [statements]


def _without_included(descriptions: list[RunDescription]) -> list[RunDescription]:
    """Leave out the descriptions whose files are only INCLUDE files of another."""
    included = {path.resolve() for description in descriptions for path in description.included}
    return [description for description in descriptions if description.file.resolve() not in included]


def _backup_numbers(path: Path) -> list[int]:
    """Return all numbers in the name of a backup. Later backups have higher ones."""
    return [int(number) for number in re.findall(r"\d+", path.name)]


def _folder_of_run(description: RunDescription, target: Path, written_names: WrittenNames) -> Path | None:
    """Return the folder in which a run must have taken place to write the file `target`; None if it did not write it.

    That is the folder of its input or log, or else the target's. `written_names` gives an action's output files.
    """
    home = description.file.parent
    # Walkers write their shared files without the replica's number. An input is tried without a number anyway.
    may_lack_number = description.replica is None or description.is_log
    for name in chain.from_iterable(map(written_names, description.actions)):
        for path in map(Path, description.spellings(name)):
            lacks_number = path.name == Path(name).name
            if path.name != target.name or (lacks_number and not may_lack_number):
                continue
            output = home / path
            if is_file(output) and is_file(target) and output.samefile(target):
                return home
            # An input one folder up, whose own output lies elsewhere, is of another run.
            if home.resolve() == target.parent.resolve() or not is_file(output):
                return target.parent
    return None


def _is_read_by(source: Path, replica: int) -> bool:
    """Tell whether a replica reads this input. Replica 3 reads plumed.3.dat or else plumed.dat, never plumed.2.dat."""
    numbers = numbers_in_name(source)
    if numbers and numbers[-1] != replica:
        return False
    return not source.with_name(with_replica_number(source.name, replica)).exists()
