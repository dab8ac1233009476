"""The folder of an exploration, and explore.json in it, from which a killed or finished one goes on."""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

from pcavars.support.errors import PcavarsError
from pcavars.support.output import write_files

FORMAT_VERSION = 1
LEDGER_FILE = "explore.json"
LOCK_FILE = "explore.lock"
# The files in the folder of each walker.
INPUT_FILE = "plumed.dat"
TABLE_FILE = "COLVAR"
FRAMES_FILE = "run.xtc"
CHECKPOINT_FILE = "run.chk"

RoundKind: TypeAlias = Literal["cover", "learnt"]


@dataclass(frozen=True)
class Round:
    """One round of an exploration, in which all walkers run the same PLUMED input. explore.json stores these fields.

    Attributes:
        number: Its place among the rounds, from 1.
        kind: "cover" drives every motion in turn; "learnt" biases what the rounds before it showed to be slow.
        until: The time in ps up to which each walker runs.
        summary: Its biases in words.
    """

    number: int
    kind: RoundKind
    until: float
    summary: str


@dataclass(frozen=True)
class Ledger:
    """The record of an exploration, as its explore.json has it.

    Attributes:
        folder: The folder of the exploration.
        settings: What must stay the same from one call to the next, under the names by which messages call it.
        seed: The seed from which that of each run is derived.
        rounds: The rounds so far. The last may not have run to its end.
    """

    folder: Path
    settings: dict[str, Any]
    seed: int
    rounds: tuple[Round, ...] = ()

    @property
    def walkers(self) -> int:
        """The number of independent runs in each round."""
        return int(self.settings["--walkers"])

    def time_spent(self, kind: RoundKind | None = None) -> float:
        """Return the simulated time in ps of all walkers together, in the rounds of this kind or else in all rounds."""
        return self.walkers * sum(entry.until for entry in self.rounds if kind in (None, entry.kind))

    def round_folder(self, number: int) -> Path:
        """Return the folder of the round of this number, counted from 1."""
        return self.folder / f"round-{number}"

    def walker_folder(self, number: int, walker: int) -> Path:
        """Return the folder of a walker, counted from 0, in the round of this number. A lone walker has the round's."""
        if self.walkers == 1:
            return self.round_folder(number)
        return self.round_folder(number) / f"walker-{walker + 1}"

    def walker_folders(self, number: int) -> list[Path]:
        """Return the folder of each walker in the round of this number."""
        return [self.walker_folder(number, walker) for walker in range(self.walkers)]

    def with_round(self, added: Round) -> "Ledger":
        """Return the ledger with a new round, or with this one in place of the last of its number. It is not saved."""
        return replace(self, rounds=(*self.rounds[: added.number - 1], added))

    def without_last_round(self) -> "Ledger":
        """Return the ledger of the earlier rounds. It is not saved."""
        return replace(self, rounds=self.rounds[:-1])

    def save(self) -> None:
        """Write the ledger to explore.json in its folder."""
        content = {
            "format": FORMAT_VERSION,
            "settings": self.settings,
            "seed": self.seed,
            "rounds": [asdict(entry) for entry in self.rounds],
        }
        write_files({self.folder / LEDGER_FILE: json.dumps(content, indent=1) + "\n"}, force=True)


def require_own_folder(folder: Path) -> None:
    """Raise unless the folder is new, is empty, or holds an exploration."""
    if folder.is_file():
        raise PcavarsError(f"{folder} is a file, expected a folder")
    others = [path for path in folder.glob("[!.]*") if path.name != LOCK_FILE]
    if others and not (folder / LEDGER_FILE).is_file():
        raise PcavarsError(f"{folder} holds other files, such as {others[0].name}. Choose a new or an empty folder")


def read_ledger(folder: Path) -> Ledger | None:
    """Read the explore.json of a folder, or return None if it has none. Raise if it is damaged or of a later format."""
    path = folder / LEDGER_FILE
    if not path.is_file():
        return None
    try:
        stored = json.loads(path.read_text())
        if stored["format"] <= FORMAT_VERSION:
            rounds = tuple(Round(**entry | {"until": float(entry["until"])}) for entry in stored["rounds"])
            return Ledger(folder, dict(stored.get("settings", {})), int(stored.get("seed", 0)), rounds)
    except (ValueError, KeyError, TypeError) as error:
        raise PcavarsError(f"{path} is damaged: {error}. Put back a copy, or start again in a new folder") from error
    raise PcavarsError(f"{path} has format {stored['format']}, and this release reads 1. Upgrade pcavars")


def changed_settings(stored: Ledger, asked: Ledger) -> dict[str, str]:
    """Return a description of each setting in which a call differs from the stored ledger, by the setting's name.

    That of a flag has both values, as in "--dt (0.002, and not 0.001)". The structure's file name is free to change.
    """
    before = stored.settings | {"--seed": stored.seed}
    now = asked.settings | {"--seed": asked.seed}
    changes = {}
    for name, value in now.items():
        if before.get(name) == value or name == "name":
            continue
        if name.startswith("--"):
            changes[name] = f"{name} ({_value_in_words(before.get(name))}, and not {_value_in_words(value)})"
        else:
            changes[name] = name
    return changes


def _value_in_words(value: object) -> str:
    """Return the value of a setting for a message, where None stands for the default."""
    if value is None:
        return "the default"
    return str(value)
