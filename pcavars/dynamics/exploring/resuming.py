"""Where a call takes up the exploration in its folder. Nothing is changed before all has been checked."""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

from pcavars.dynamics.exploring.history import FRAMES_FILE, INPUT_FILE, TABLE_FILE
from pcavars.dynamics.exploring.ledger import Ledger, changed_settings
from pcavars.dynamics.running.checkpoint import INPUT, input_digest, read_checkpoint, require_files
from pcavars.io.formats.language.plumed_input import read_statements
from pcavars.io.formats.text import read_text
from pcavars.support.errors import PcavarsError

_CHECKPOINT_FILE, _FAILURE_FILE = "run.chk", "failure.txt"


def resumed(stored: Ledger | None, asked: Ledger, keeps_interval: bool) -> Ledger:
    """Give the ledger to go on from, or refuse. `asked` has the settings and the seed of this call, and no rounds.

    keeps_interval: whether the stored time step and that of this call give the same time between frames.
    """
    if stored is None or not stored.rounds:
        return asked
    changes = changed_settings(stored, asked)
    if changes and not has_simulated(stored):  # so a mistake in the first call may be put right
        return asked
    takes_other_step = list(changes) == ["--dt"] and keeps_interval and can_start_again(stored)
    if changes and not takes_other_step:
        raise PcavarsError(
            f"{stored.folder} was started with another {next(iter(changes.values()))}. To go on, repeat its first "
            "command; or else choose a new folder"
        )
    _require_files(stored)
    return replace(stored, settings=asked.settings) if takes_other_step else stored


def has_simulated(ledger: Ledger | None) -> bool:
    """Whether any run has come beyond its first step. Files that are away count as such a run."""
    if ledger is None or not ledger.rounds:
        return False
    return len(ledger.rounds) > 1 or _last_round_has_begun(ledger)


def can_start_again(ledger: Ledger) -> bool:
    """Whether the last round failed or never began, so that other flags may replace it."""
    return _failure_file(ledger).is_file() or is_set_aside(ledger) or not _last_round_has_begun(ledger)


def is_set_aside(ledger: Ledger) -> bool:
    """Whether a call was ended after it had moved the last round away, and before it had written that again."""
    folder = ledger.round_folder(len(ledger.rounds))
    has_input = (ledger.walker_folder(len(ledger.rounds), 0) / INPUT_FILE).exists()
    return not has_input and not any(folder.rglob(TABLE_FILE)) and any(ledger.folder.glob(f"failed-*-{folder.name}"))


def note_failure(ledger: Ledger, message: str | None) -> None:
    """Record why the last round failed; or, with None, that it no longer does."""
    with suppress(OSError):  # a full disk may be the very failure
        if message is None:
            _failure_file(ledger).unlink(missing_ok=True)
        else:
            _failure_file(ledger).write_text(f"{message}\n", errors="backslashreplace")


def set_aside(folder: Path) -> Path:
    """Move a round's folder to failed-N-round-M, and give that."""
    places = (folder.with_name(f"failed-{n}-{folder.name}") for n in count(1))
    place = next(place for place in places if not place.exists())
    shutil.move(folder, place)
    return place


def _failure_file(ledger: Ledger) -> Path:
    return ledger.round_folder(len(ledger.rounds)) / _FAILURE_FILE


def _last_round_has_begun(ledger: Ledger) -> bool:
    for folder in ledger.walker_folders(len(ledger.rounds)):
        if (folder / _CHECKPOINT_FILE).is_file():
            if read_checkpoint(folder / _CHECKPOINT_FILE).step:
                return True
        elif (folder / TABLE_FILE).exists() or not (folder / INPUT_FILE).exists():
            return True
    return False


def _require_files(ledger: Ledger) -> None:
    """Refuse a folder that lacks a file which going on would need."""
    last = len(ledger.rounds)
    for number in range(1, last):
        for folder in ledger.walker_folders(number):
            _require(folder / INPUT_FILE, folder / TABLE_FILE, folder / FRAMES_FILE)
            if (folder / _CHECKPOINT_FILE).is_file():
                _require_unchanged(folder, only=(TABLE_FILE, FRAMES_FILE))
    for folder, earlier in zip(ledger.walker_folders(last), ledger.walker_folders(last - 1), strict=True):
        if not is_set_aside(ledger):
            _require(folder / INPUT_FILE)
        if (folder / _CHECKPOINT_FILE).exists() or (folder / TABLE_FILE).exists():
            _require(folder / _CHECKPOINT_FILE)
            _require_unchanged(folder)
        elif last > 1:
            _require(earlier / _CHECKPOINT_FILE)


def _require_unchanged(folder: Path, only: Sequence[str] = ()) -> None:
    """Refuse a run whose input, or whose outputs or `only` some of them, are not those of its checkpoint."""
    saved = read_checkpoint(folder / _CHECKPOINT_FILE)
    ends = {name: end for name, end in saved.ends.items() if not only or name in only}
    require_files(saved._replace(ends=ends), folder, folder)
    if saved.step and INPUT in saved.identity:
        statements = list(read_statements(read_text(folder / INPUT_FILE).lines, folder))
        if input_digest(statements) != saved.identity[INPUT]:
            raise PcavarsError(f"{folder / INPUT_FILE} has changed since it ran. Put the run's own file back")


def _require(*paths: Path) -> None:
    for path in paths:
        if not path.is_file():
            raise PcavarsError(f"{path} is missing. Put the run's own file back, or start again in a new folder")
