"""Building the text of a PLUMED input. The user's text enters only through the methods here."""

import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pcavars.formats.text import one_line
from pcavars.support.aliases import Ints
from pcavars.support.errors import PcavarsError

LABEL = re.compile(r"[A-Za-z_@][A-Za-z0-9_.@-]*")
_PLAIN_PATH = re.compile(r"[\w./+~:%-]+")


def number(value: float) -> str:
    return f"{value + 0.0:.12g}"


def numbers(values: Iterable[float]) -> str:
    return ",".join(map(number, values))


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


@dataclass
class Script:
    """Lines of an input, the `files` that they read, and the optional PLUMED `modules` that they need.

    prefix: put before every label, so that several variables fit in one input.
    locate: a file's name in the model folder to the path that the input should use.
    """

    version: str
    prefix: str = ""
    locate: Callable[[str], str] = str
    lines: list[str] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)
    modules: list[str] = field(default_factory=list)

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
        self.lines.append(f"{self.prefix}{name}: {text}" + (f"  # {one_line(note)}" if note else ""))
        return self.prefix + name

    def file(self, name: str, content: Iterable[str]) -> str:
        self.files[name] = "".join(content)
        return path_word(self.locate(name))

    def combine(
        self,
        name: str,
        arguments: Sequence[str],
        coefficients: Sequence[float] = (),
        shifts: Sequence[float] = (),
        powers: Sequence[int] = (),
    ) -> str:
        """The sum of coefficient * (argument - shift) ^ power."""
        words = [f"COMBINE ARG={','.join(arguments)}"]
        for key, values, default in (
            ("COEFFICIENTS", coefficients, 1),
            ("PARAMETERS", shifts, 0),
            ("POWERS", powers, 1),
        ):
            words += [f"{key}={numbers(values)}"] if any(value != default for value in values) else []
        return self.action(name, " ".join([*words, "PERIODIC=NO"]))
