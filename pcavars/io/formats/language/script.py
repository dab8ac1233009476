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
_PREFIX = re.compile(r"([A-Za-z][A-Za-z0-9_]*)?")
_COMMENT_WIDTH = 116


def number(value: float) -> str:
    """Write a number for a PLUMED input, with twelve significant digits."""
    return f"{value + 0.0:.12g}"  # adding zero turns -0.0 into 0.0


def numbers(values: Iterable[float]) -> str:
    """Write numbers as a list for a PLUMED input: with twelve significant digits, and commas between them."""
    return ",".join(map(number, values))


def short_numbers(values: Iterable[float]) -> str:
    """Write numbers with commas between them and six significant digits, for settings that people read and change."""
    return ",".join(f"{value:.6g}" for value in values)


def short_digest(content: bytes) -> str:
    """Return the first eight hexadecimal digits of the content's SHA-256 hash."""
    return hashlib.sha256(content).hexdigest()[:8]


def serials(indices: Ints) -> str:
    """Write atom indices from 0 as PLUMED's list from 1, with a range for three or more in a row: "1-4,7,8"."""
    breaks = np.flatnonzero(np.diff(indices) != 1) + 1
    words = []
    for run in np.split(indices + 1, breaks):
        if len(run) > 2:
            words.append(f"{run[0]}-{run[-1]}")
        else:
            words.extend(map(str, run))
    return ",".join(words)


def path_word(path: object) -> str:
    """Return a path as the value of a PLUMED keyword. Raise if it has spaces or special characters.

    Braces would not help: PCAVARS passes its file's name on without them.
    """
    if not _PLAIN_PATH.fullmatch(str(path)):
        raise PcavarsError(
            f"PLUMED cannot read the path {str(path)!r}, which has spaces or special characters. "
            "Write the input into the same folder as its files, or rename that folder or file"
        )
    return str(path)


class Term(NamedTuple):
    """One summand of a COMBINE action: ``coefficient * (argument - shift) ^ power``.

    Attributes:
        argument: the name of a value in the input.
        coefficient, shift, power: its entries in COEFFICIENTS, PARAMETERS and POWERS.
    """

    argument: str
    coefficient: float = 1.0
    shift: float = 0.0
    power: int = 1


@dataclass
class Script:
    """A PLUMED input that is being written, with the files that belong to it.

    Attributes:
        prefix: put before every label, so that several variables fit in one input.
        locate: turns a file's name into the path that the input should use.
        units: those of the input.
        unique_names: whether a file is named after its content, so that no other variable's can replace it.
        lines: the input's lines so far.
        labels: the labels that they define.
        files: the text of each file that must be written for them, by its name.
        reads: the paths that must go with the input.
        needs: what PLUMED must have beyond a default build.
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
        if not _PREFIX.fullmatch(self.prefix):
            raise PcavarsError(f"expected a prefix of letters, digits and underscores, found {self.prefix!r}")

    def comment(self, text: str) -> None:
        """Add a comment to the input, wrapped into lines. After an action it opens a new paragraph."""
        follows_action = self.lines and self.lines[-1] and not self.lines[-1].startswith("#")
        if follows_action:
            self.lines.append("")
        wrapped = textwrap.wrap(one_line(text), _COMMENT_WIDTH, break_long_words=False, break_on_hyphens=False)
        self.lines += [f"# {line}" for line in wrapped]

    def action(self, name: str, text: str, note: str = "") -> str:
        """Add the action `text` to the input, with any `note` as a comment. Return its label: the prefix and `name`."""
        label = self.prefix + name
        line = f"{label}: {text}"
        if note:
            line += f"  # {one_line(note)}"
        self.labels.append(label)
        self.lines.append(line)
        return label

    def file(self, name: str, content: Iterable[str]) -> str:
        """Add a file that must be written with the input, from pieces of text. Return its path for a keyword."""
        text = "".join(content)
        if self.unique_names:
            stem, _, suffix = name.rpartition(".")
            name = f"{stem}-{short_digest(text.encode())}.{suffix}"
        self.files[name] = text
        return path_word(self.path_to(name))

    def path_to(self, name: str) -> str:
        """Note that the input reads the file of this name, and return the path by which it should do so."""
        path = self.locate(name)
        self.reads.append(path)
        return path

    def arguments(self, names: Iterable[str]) -> str:
        """Write the ARG keyword for values of this input, with its prefix before each of these names."""
        return "ARG=" + ",".join(self.prefix + name for name in names)

    def energy(self, kilojoules: float) -> float:
        """Convert an energy from kJ/mol to the input's unit."""
        return kilojoules / self.units.energy

    def combine(self, name: str, terms: Iterable[Term]) -> str:
        """Add a COMBINE action of this name that sums the terms, and return its label. Defaults are left out."""
        arguments, coefficients, shifts, powers = zip(*terms, strict=True)
        words = [f"COMBINE ARG={','.join(arguments)}"]
        if any(coefficient != 1 for coefficient in coefficients):
            words.append(f"COEFFICIENTS={numbers(coefficients)}")
        if any(shift != 0 for shift in shifts):
            words.append(f"PARAMETERS={numbers(shifts)}")
        if any(power != 1 for power in powers):
            words.append(f"POWERS={numbers(powers)}")
        return self.action(name, " ".join([*words, "PERIODIC=NO"]))

    def custom(self, name: str, arguments: Sequence[str], function: str) -> str:
        """Add a CUSTOM action of this name, and return its label. `function` calls up to three `arguments` x, y, z."""
        return self.action(name, f"CUSTOM ARG={','.join(arguments)} FUNC={function} PERIODIC=NO")
