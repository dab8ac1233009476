"""Where a call takes up the exploration in its folder. Nothing is changed before all has been checked."""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

from pcavars.dynamics.exploring.ledger import (
    CHECKPOINT_FILE,
    FRAMES_FILE,
    INPUT_FILE,
    TABLE_FILE,
    Ledger,
    changed_settings,
)
from pcavars.dynamics.running.checkpoint import INPUT, input_digest, read_checkpoint, require_files
from pcavars.io.formats.language.plumed_input import read_statements
from pcavars.io.formats.text import read_text
from pcavars.support.errors import PcavarsError

_FAILURE_FILE = "failure.txt"


def ledger_to_resume(stored: Ledger | None, asked: Ledger, keeps_interval: bool) -> Ledger:
    """Return the ledger to go on from, or raise if the call or the files do not fit the stored exploration.

    Args:
        stored: The ledger in the folder, if there is one.
        asked: A ledger with the settings and the seed of this call, and no rounds.
        keeps_interval: Whether the stored time step and that of this call give the same time between frames.
    """
    if stored is None or not stored.rounds:
        return asked
    changes = changed_settings(stored, asked)
    if changes and not has_simulated(stored):  # so a mistake in the first call may be put right
        return asked
    retries_with_other_step = list(changes) == ["--dt"] and keeps_interval and can_start_again(stored)
    if changes and not retries_with_other_step:
        first_change = next(iter(changes.values()))
        raise PcavarsError(
            f"{stored.folder} was started with another {first_change}. To go on, repeat its first command; or else "
            "choose a new folder"
        )
    _require_files_to_go_on(stored)
    if retries_with_other_step:
        return replace(stored, settings=asked.settings)
    return stored


def has_simulated(ledger: Ledger | None) -> bool:
    """Return whether any run of an exploration has come beyond its first step. Missing files count as such a run."""
    if ledger is None or not ledger.rounds:
        return False
    return len(ledger.rounds) > 1 or _last_round_has_begun(ledger)


def can_start_again(ledger: Ledger) -> bool:
    """Return whether the last round failed or never began, so that a round with other flags may replace it."""
    return _failure_file(ledger).is_file() or _last_round_is_set_aside(ledger) or not _last_round_has_begun(ledger)


def note_failure(ledger: Ledger, message: str) -> None:
    """Record in the last round's folder why it failed."""
    with suppress(OSError):  # a full disk may be the very failure
        _failure_file(ledger).write_text(f"{message}\n", errors="backslashreplace")


def clear_failure(ledger: Ledger) -> None:
    """Remove any record that the last round failed."""
    with suppress(OSError):
        _failure_file(ledger).unlink(missing_ok=True)


def set_aside(folder: Path) -> Path:
    """Rename the folder round-M to failed-N-round-M, with the first free N, and return its new path."""
    candidates = (folder.with_name(f"failed-{number}-{folder.name}") for number in count(1))
    new_path = next(path for path in candidates if not path.exists())
    shutil.move(folder, new_path)
    return new_path


def _failure_file(ledger: Ledger) -> Path:
    """Return the path of the file that says why the last round failed, if it did."""
    return ledger.round_folder(len(ledger.rounds)) / _FAILURE_FILE


def _last_round_is_set_aside(ledger: Ledger) -> bool:
    """Return whether a call was ended after it had moved the last round away, and before it had written that again."""
    last = len(ledger.rounds)
    folder = ledger.round_folder(last)
    if (ledger.walker_folder(last, 0) / INPUT_FILE).exists() or any(folder.rglob(TABLE_FILE)):
        return False
    return any(ledger.folder.glob(f"failed-*-{folder.name}"))


def _last_round_has_begun(ledger: Ledger) -> bool:
    """Return whether any walker of the last round has come beyond its first step."""
    return any(_walker_has_begun(folder) for folder in ledger.walker_folders(len(ledger.rounds)))


def _walker_has_begun(folder: Path) -> bool:
    """Return whether the run in a walker's folder has come beyond its first step. One that lacks its input may have."""
    if (folder / CHECKPOINT_FILE).is_file():
        return read_checkpoint(folder / CHECKPOINT_FILE).step != 0
    return (folder / TABLE_FILE).exists() or not (folder / INPUT_FILE).exists()


def _require_files_to_go_on(ledger: Ledger) -> None:
    """Raise if a file that the exploration needs to go on is missing, or is not the one that its run wrote."""
    last = len(ledger.rounds)
    for number in range(1, last):
        for folder in ledger.walker_folders(number):
            _require_present(folder / INPUT_FILE, folder / TABLE_FILE, folder / FRAMES_FILE)
            if (folder / CHECKPOINT_FILE).is_file():
                _require_unchanged(folder, only=(TABLE_FILE, FRAMES_FILE))
    for folder, earlier_folder in zip(ledger.walker_folders(last), ledger.walker_folders(last - 1), strict=True):
        if not _last_round_is_set_aside(ledger):
            _require_present(folder / INPUT_FILE)
        if (folder / CHECKPOINT_FILE).exists() or (folder / TABLE_FILE).exists():
            _require_present(folder / CHECKPOINT_FILE)
            _require_unchanged(folder)
        elif last > 1:  # the walker has yet to start, from its last atoms of the round before
            _require_present(earlier_folder / CHECKPOINT_FILE)


def _require_unchanged(folder: Path, only: Sequence[str] = ()) -> None:
    """Raise if the input or the outputs of the run in a folder are not those that its checkpoint records.

    `only` limits the outputs that are checked to these names.
    """
    checkpoint = read_checkpoint(folder / CHECKPOINT_FILE)
    ends = {name: end for name, end in checkpoint.ends.items() if not only or name in only}
    require_files(checkpoint._replace(ends=ends), folder, folder)
    if checkpoint.step and INPUT in checkpoint.identity:
        statements = list(read_statements(read_text(folder / INPUT_FILE).lines, folder))
        if input_digest(statements) != checkpoint.identity[INPUT]:
            raise PcavarsError(f"{folder / INPUT_FILE} has changed since it ran. Put the run's own file back")


def _require_present(*paths: Path) -> None:
    """Raise if one of these files of a run is missing."""
    for path in paths:
        if not path.is_file():
            raise PcavarsError(f"{path} is missing. Put the run's own file back, or start again in a new folder")
