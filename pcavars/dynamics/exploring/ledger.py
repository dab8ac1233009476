"""The folder of an exploration, and explore.json in it, from which a killed or finished one goes on."""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

from pcavars.support.errors import PcavarsError
from pcavars.support.output import write_files

FORMAT_VERSION = 1
LEDGER_FILE, LOCK_FILE = "explore.json", "explore.lock"
RoundKind: TypeAlias = Literal["cover", "learnt"]


@dataclass(frozen=True)
class Round:
    """Each walker runs until its clock shows `until` ps.

    kind: "cover" drives every motion in turn; "learnt" biases what the rounds before it showed to be slow.
    summary: its biases in words.
    """

    number: int
    kind: RoundKind
    until: float
    summary: str


@dataclass(frozen=True)
class Ledger:
    """`settings` must stay the same from one call to the next. The last of the `rounds` may not have run to its end."""

    folder: Path
    settings: dict[str, Any]
    seed: int
    rounds: tuple[Round, ...] = ()

    @property
    def walkers(self) -> int:
        return int(self.settings["--walkers"])

    def spent(self, kind: str | None = None) -> float:
        """In ps, of all walkers."""
        return self.walkers * sum(entry.until for entry in self.rounds if kind in (None, entry.kind))

    def round_folder(self, number: int) -> Path:
        return self.folder / f"round-{number}"

    def walker_folder(self, number: int, walker: int) -> Path:
        """Give the folder of a walker, counted from 0, in the round of this number."""
        return self.round_folder(number) if self.walkers == 1 else self.round_folder(number) / f"walker-{walker + 1}"

    def walker_folders(self, number: int) -> list[Path]:
        return [self.walker_folder(number, walker) for walker in range(self.walkers)]

    def with_round(self, added: Round) -> "Ledger":
        """Save and give the ledger with a new round, or with a longer last one."""
        ledger = replace(self, rounds=(*self.rounds[: added.number - 1], added))
        ledger.save()
        return ledger

    def without_last_round(self) -> "Ledger":
        """Give the ledger of the earlier rounds. It is not saved."""
        return replace(self, rounds=self.rounds[:-1])

    def save(self) -> None:
        content = {"format": FORMAT_VERSION, "settings": self.settings, "seed": self.seed}
        text = json.dumps(content | {"rounds": list(map(asdict, self.rounds))}, indent=1)
        write_files({self.folder / LEDGER_FILE: text + "\n"}, force=True)


def require_own_folder(folder: Path) -> None:
    if folder.is_file():
        raise PcavarsError(f"{folder} is a file, expected a folder")
    others = [path for path in folder.glob("[!.]*") if path.name != LOCK_FILE]
    if others and not (folder / LEDGER_FILE).is_file():
        raise PcavarsError(f"{folder} holds other files, such as {others[0].name}. Choose a new or an empty folder")


def read_ledger(folder: Path) -> Ledger | None:
    """Read that of the folder, if it has one."""
    path = folder / LEDGER_FILE
    if not path.is_file():
        return None
    try:
        stored = json.loads(path.read_text())
        is_later = stored["format"] > FORMAT_VERSION
        rounds = (
            () if is_later else tuple(Round(**entry | {"until": float(entry["until"])}) for entry in stored["rounds"])
        )
        ledger = Ledger(folder, dict(stored.get("settings", {})), int(stored.get("seed", 0)), rounds)
    except (ValueError, KeyError, TypeError) as error:
        raise PcavarsError(f"{path} is damaged: {error}. Put back a copy, or start again in a new folder") from error
    if is_later:
        raise PcavarsError(f"{path} has format {stored['format']}, and this release reads 1. Upgrade pcavars")
    return ledger


def changed_settings(stored: Ledger, asked: Ledger) -> dict[str, str]:
    """Describe each setting in which a call differs from the stored ledger, under its name."""
    before, now = (ledger.settings | {"--seed": ledger.seed} for ledger in (stored, asked))
    changes = {}
    for name, value in now.items():
        if before.get(name) == value or name == "name":
            continue
        changes[name] = name
        if name.startswith("--"):
            earlier, later = ("the default" if entry is None else entry for entry in (before.get(name), value))
            changes[name] += f" ({earlier}, and not {later})"
    return changes
