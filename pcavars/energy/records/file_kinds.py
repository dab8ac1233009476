"""What a file in a run's folder is, by its name and its text: a table, an input, a log, or a backup."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Literal, TypeAlias

from pcavars.energy.records.description import RunDescription
from pcavars.energy.records.thermostat import TemperatureClaim
from pcavars.io.formats.language.plumed_log import MARK, read_logged_starts
from pcavars.io.formats.tables.colvar import ColvarHeader, header_of
from pcavars.io.formats.text import first_lines, stream_lines
from pcavars.support.errors import PcavarsError

# The kind of a table is its header.
FileKind: TypeAlias = ColvarHeader | Literal["input", "log"]

_LARGEST_INPUT = 4 << 20  # bytes
_LONG_START = 60_000  # characters: PLUMED's lines may come later than such a start of an engine's log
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


def kind_of_file(path: Path) -> FileKind | None:
    """Judge a file by its first lines. Return "log", "input", the header of a table, or None for anything else."""
    with suppress(PcavarsError, OSError):
        if not path.is_file():
            return None
        lines = first_lines(path)
        start = "\n".join(lines)
        if f"{MARK}PLUMED is starting" in start:  # it is a log also where an action prints a table into it
            return "log"
        header = header_of(lines)
        if header.names:
            return header
        if _MAY_BE_INPUT.search(start) and path.stat().st_size < _LARGEST_INPUT:
            return "input"
        if len(start) > _LONG_START and _ENGINE_LOG.search(start) and path.suffix in (".log", ".out", ""):
            return "log"
    return None


def is_gromacs_log(path: Path) -> bool:
    """Tell whether a file begins as a log of GROMACS does."""
    return _GROMACS_LOG.search("\n".join(first_lines(path))) is not None


def is_statement(line: str) -> bool:
    """Tell whether a line has the form of a PLUMED statement, with no placeholder of a script or a template."""
    has_form = _STATEMENT.fullmatch(_BRACES.sub("", line)) is not None
    return has_form and not _PLACEHOLDER.search(line)


def read_log(log: Path) -> list[RunDescription]:
    """Return a description for each distinct start of PLUMED in a log, to which each restart appends another.

    They are in the order in which they last started. A log that cannot be read gives none.
    """
    try:
        setups = list(read_logged_starts(islice(stream_lines(log), _LOG_LINES)))
    except PcavarsError:
        return []
    descriptions = []
    for slot, setup in enumerate(setups):
        if setup in setups[slot + 1 :]:
            continue
        claim = None
        if setup.thermal_energy:
            claim = TemperatureClaim(setup.thermal_energy, str(log), from_engine=True)
        number = setup.suffix[1:]
        description = RunDescription(
            log,
            setup.statements,
            log.parent,
            replica=int(number) if number.isdigit() else None,
            is_log=True,
            engine=setup.engine,
            engine_claim=claim,
            starts=setups.count(setup),
        )
        descriptions.append(description)
    return descriptions


@lru_cache(maxsize=1 << 14)
def numbers_in_name(path: Path) -> Sequence[int]:
    """Return the numbers in a file's name that may be a replica's, such as [3] for bck.0.colvar.3.dat."""
    name = path.name.removeprefix(backup_prefix(path))
    return [int(number) for number in _NUMBER.findall(name)]


def backup_prefix(path: Path) -> str:
    """Return the prefix of a backup's name, such as "bck.0.", or "" for another file.

    A file gets it when PLUMED moves it out of the way, or when pcavars keeps a copy before it mends the file.
    """
    found = _PLUMED_BACKUP.match(path.name)
    if found is None:
        return ""
    return found[0]


def is_backup(path: Path) -> bool:
    """Tell by its name whether a file is a backup of PLUMED's, of GROMACS's or of an editor's."""
    return bool(backup_prefix(path)) or path.name.startswith(("#", ".")) or path.name.endswith("~")
