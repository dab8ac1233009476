"""Building the text of a PLUMED input. The user's text enters only through the methods here."""

import hashlib
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.language.plumed_input import Units
from pcavars.io.formats.text import one_line
from pcavars.support.aliases import Ints
from pcavars.support.errors import PcavarsError

LABEL = re.compile(r"[A-Za-z_@][A-Za-z0-9_.@-]*")
_PLAIN_PATH = re.compile(r"[\w./+~:%-]+")


def number(value: float) -> str:
    return f"{value + 0.0:.12g}"


def numbers(values: Iterable[float]) -> str:
    return ",".join(map(number, values))


def short_numbers(values: Iterable[float]) -> str:
    """For settings that people read and change."""
    return ",".join(f"{value:.6g}" for value in values)


def short_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:8]


def serials(indices: Ints) -> str:
    """Atom indices from 0 as PLUMED's list from 1, with ranges."""
    runs = np.split(indices + 1, np.flatnonzero(np.diff(indices) != 1) + 1)
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 2 else ",".join(map(str, run)) for run in runs)


def path_word(path: object) -> str:
    """A path as the value of a keyword. Braces would not do: PCAVARS passes its file's name on without them."""
    if not _PLAIN_PATH.fullmatch(str(path)):
        raise PcavarsError(
            f"PLUMED cannot read the path {str(path)!r}, which has spaces or special characters. "
            "Write the input into the same folder as its files, or rename that folder or file"
        )
    return str(path)


class Term(NamedTuple):
    """``coefficient * (argument - shift) ^ power``, one summand of a COMBINE."""

    argument: str
    coefficient: float = 1.0
    shift: float = 0.0
    power: int = 1


@dataclass
class Script:
    """Lines of an input, the `labels` that they define, and the `files` that must be written for them.

    prefix: put before every label, so that several variables fit in one input.
    locate: a file's name to the path that the input should use.
    unique_names: whether a file is named after its content, so that no other variable's can replace it.
    reads: the paths that must go with the input. needs: what PLUMED must have beyond a default build.
    """

    prefix: str = ""
    locate: Callable[[str], str] = str
    units: Units = field(default_factory=Units)
    unique_names: bool = False
    lines: list[str] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)
    reads: list[str] = field(default_factory=list)
    needs: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not re.fullmatch(r"([A-Za-z][A-Za-z0-9_]*)?", self.prefix):
            raise PcavarsError(f"expected a prefix of letters, digits and underscores, found {self.prefix!r}")

    def comment(self, text: str) -> None:
        """A comment that opens a new paragraph."""
        self.lines += [""] if self.lines and self.lines[-1] and not self.lines[-1].startswith("#") else []
        self.lines += [
            f"# {line}" for line in textwrap.wrap(one_line(text), 116, break_long_words=False, break_on_hyphens=False)
        ]

    def action(self, name: str, text: str, note: str = "") -> str:
        """Add an action, and return its label."""
        self.labels.append(self.prefix + name)
        self.lines.append(f"{self.prefix}{name}: {text}" + (f"  # {one_line(note)}" if note else ""))
        return self.prefix + name

    def file(self, name: str, content: Iterable[str]) -> str:
        """Add a file, and return its path for a keyword."""
        text = "".join(content)
        if self.unique_names:
            stem, _, suffix = name.rpartition(".")
            name = f"{stem}-{short_digest(text.encode())}.{suffix}"
        self.files[name] = text
        return path_word(self.path_to(name))

    def path_to(self, name: str) -> str:
        self.reads.append(self.locate(name))
        return self.reads[-1]

    def arguments(self, names: Iterable[str]) -> str:
        return "ARG=" + ",".join(self.prefix + name for name in names)

    def energy(self, kilojoules: float) -> float:
        """An energy in kJ/mol, in the input's unit."""
        return kilojoules / self.units.energy

    def combine(self, name: str, terms: Iterable[Term]) -> str:
        """Add the sum of the terms, and return its label."""
        arguments, *columns = zip(*terms, strict=True)
        words = [f"COMBINE ARG={','.join(arguments)}"]
        for key, values, default in zip(("COEFFICIENTS", "PARAMETERS", "POWERS"), columns, (1, 0, 1), strict=True):
            words += [f"{key}={numbers(values)}"] if any(value != default for value in values) else []
        return self.action(name, " ".join([*words, "PERIODIC=NO"]))

    def custom(self, name: str, arguments: Sequence[str], function: str) -> str:
        """Add a function of up to three arguments, which it calls x, y and z; return its label."""
        return self.action(name, f"CUSTOM ARG={','.join(arguments)} FUNC={function} PERIODIC=NO")
