"""PLUMED's log, alone or inside an engine's: each action that it lists, written again as a line of an input."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from pcavars.io.formats.language.plumed_input import energy_unit_of

MARK = "PLUMED: "  # stands before each of its lines
_START = "PLUMED is starting"
_LIST = r"((?: +[-+.\w]+)+?) *(?:$|  [A-Z])"
# For each keyword, the phrase in which the log gives its value.
_PHRASES = {
    "LABEL": r"^with label (\S+)",
    "ARG": r"^with arguments(?! *:)(.+)",
    "STRIDE": r"^with stride (\d+)",
    "FILE": r"^(?:on|reading data from|only reading every \w+ line of|Gaussian|External potential from) files? (.+)",
    "UPDATE_UNTIL": r"^only update until time (\S+)",
    "ENERGY": r"^energy: (?:\S+ = )?(\S+)",
    "NATURAL": r"^using natural units()",
    "COEFFICIENTS": rf"^with coefficients:{_LIST}",
    "PARAMETERS": rf"^with parameters:{_LIST}",
    "POWERS": rf"^and powers:{_LIST}",
    "FUNC": r"^with function : (.+)",
    "VAR": r"^with variables :(.+)",
    "AT": rf"^at{_LIST}",
    "KAPPA": rf"^with (?:harmonic )?force constant{_LIST}",
    "SLOPE": rf"^and linear force constant{_LIST}",
    "OFFSET": rf"^with an offset{_LIST}",
    "EXP": rf"^and exponent{_LIST}",
    "EPS": rf"^rescaled{_LIST}",
    "SCALE": r"^Multiplied by (\S+)",
    "HEIGHT": r"Gaussian height (\S+)",
    "PACE": r"(?:deposition pace|with PACE =) (\d+)",
    "BIASFACTOR": r"^Well-Tempered Bias Factor (\S+)",
    "INTERVAL": r"for the bias are activated at (\S+) - (\S+)",
    "GRID_MIN": r"^Grid min (.+)",
    "GRID_WFILE": r"^Grid is written on file (\S+)",
    "GRID_WSTRIDE": r"^Grid is written on file \S+ with stride (\d+)",
    "GRID_RFILE": r"^Restarting from (\S*[^:\s]):?$",
    "WALKERS_N": r"^(\d+) multiple walkers active",
    "WALKERS_ID": r"^walker id (\d+)",
    "WALKERS_DIR": r"^directory with hills files (.+)",
    "WALKERS_MPI": r"(?:walkers active using MPI|^-- WALKERS_MPI)()",
    "STATE_WFILE": r"^state checkpoints are written on file '?([^\s']+)",
    "STATE_RFILE": r"^restarting from: (\S+)",
    "EXTRA_BIAS": r"^-- EXTRA_BIAS: (.+) will be",
    "EXCLUDED_REGION": r"^-- EXCLUDED_REGION: .* when '(.+)' is",
    "FLYING_GAUSSIAN": r"^Flying Gaussian method()",
    "TTBIASFACTOR": r"^transition tempered bias factor (\S+)",
    "SELECTOR": r"based on the value of SELECTOR (\S+)",
    "NOSTOP": r"without stopping the simulations()",
    "TEMP": r"^temperature = ([^\s,]+)",
    "TEMP_MIN": r"range from TEMP_MIN=(\S+)",
    "TEMP_MAX": r"range from TEMP_MIN=\S+ to TEMP_MAX=(\S+)",
    "PRESSURE": r"^running at TEMP=\S+ and PRESSURE=(\S+)",
    "KBT": r"^(?:KbT|and kbt) ([\d.]+)",  # no keyword of PLUMED's: what an action made of its TEMP
    "HAS_BIAS": r"^added component to this action: \S+\.bias()$",  # nor is this
}
_PATTERNS = {name: re.compile(phrase) for name, phrase in _PHRASES.items()}
_ARGUMENT = re.compile(r"(?:scalar|vector|matrix) with label (\S+)")
_TARGET_PAPER = "White, Dama, and Voth"  # the only trace that TARGET leaves in a log
_STAGE = re.compile(r"step(\d+) (\d+)")
_GENERAL_SETTINGS = ("Molecular dynamics engine", "File suffix", "KbT")
_POSITIVE_NUMBER = re.compile(r"[\d.]*[1-9][\d.]*")


class LoggedStart(NamedTuple):
    """One start of PLUMED, as its log tells it.

    Attributes:
        statements: its actions, as lines of an input.
        engine: the name of the MD program.
        suffix: what its replica adds to the names of files.
        thermal_energy: kT as the engine passed it, in the run's unit of energy; None if it passed none.
    """

    statements: list[str]
    engine: str
    suffix: str
    thermal_energy: float | None


def read_logged_starts(lines: Iterable[str]) -> Iterator[LoggedStart]:
    """Yield each start of PLUMED in the lines of a log that got as far as finishing its setup."""
    start = _LoggedStartBuilder()
    for line in lines:
        text = line.partition(MARK)[2].strip()
        if text == _START:
            if start.is_set_up:
                yield start.build()
            start = _LoggedStartBuilder()
        elif text:
            start.add(text)
    if start.is_set_up:
        yield start.build()


@dataclass
class _LoggedStartBuilder:
    """Gathers what a log says about one start of PLUMED.

    Attributes:
        actions: the name and the keywords of each action that the log lists.
        settings: the values of the lines that are about PLUMED as a whole, by their title.
        is_set_up: whether PLUMED has said that its setup is finished.
        in_action: whether the lines in hand describe the last action.
        has_late_units: whether UNITS came after the setup. An engine that passes its input line by line does so then.
    """

    actions: list[tuple[str, dict[str, str]]] = field(default_factory=list)
    settings: dict[str, str] = field(default_factory=dict)
    is_set_up: bool = False
    in_action: bool = False
    has_late_units: bool = False

    def add(self, text: str) -> None:
        """Take in the next line of PLUMED's log, without its prefix."""
        title, _, value = text.partition(":")
        if title in _GENERAL_SETTINGS:
            self.settings[title] = value.strip()
        elif text.startswith("Action "):
            name = text.split()[1]
            self.actions.append((name.removesuffix("_SCALAR"), {}))
            self.in_action = True
            if self.is_set_up and name == "UNITS":
                self.has_late_units = True
        elif _TARGET_PAPER in text:
            for name, keywords in self.actions:
                if name == "METAD":
                    keywords["TARGET"] = ""
        elif text == "Finished setup":
            self.is_set_up = True
            self.in_action = False
        elif self.in_action:
            _, keywords = self.actions[-1]
            _add_keywords(keywords, text)

    def build(self) -> LoggedStart:
        """Return the start of PLUMED that the lines so far describe, with one statement for each label."""
        # From 2.10 on a shortcut is listed before the action that it stands for, under the same label. Each action is
        # set up with a label; a heading without one is a later report of an action that exists, as from OPES_EXPANDED.
        by_label = {}
        for name, keywords in self.actions:
            if "LABEL" in keywords:
                by_label[keywords["LABEL"]] = _as_statement(name, keywords)
        statements = list(by_label.values())

        thermal_energy = None
        if _POSITIVE_NUMBER.fullmatch(self.settings.get("KbT", "")):
            thermal_energy = float(self.settings["KbT"])
            if self.has_late_units:  # then PLUMED still had its own unit, kJ/mol, when it listed kT
                thermal_energy /= energy_unit_of(statements) or 1.0
        return LoggedStart(
            statements=statements,
            engine=self.settings.get("Molecular dynamics engine", ""),
            suffix=self.settings.get("File suffix", ""),
            thermal_energy=thermal_energy,
        )


def _add_keywords(keywords: dict[str, str], text: str) -> None:
    """Add to an action's `keywords` all that one line of its description in PLUMED's log reveals."""
    if argument := _ARGUMENT.match(text):
        keywords["ARG"] = f"{keywords.get('ARG', '')} {argument[1]}"
        return
    if stage := _STAGE.fullmatch(text):
        keywords[f"STEP{stage[1]}"] = stage[2]
        return
    n_stages = sum(name.startswith("STEP") for name in keywords)
    for name, pattern in _PATTERNS.items():
        if found := pattern.search(text):
            if n_stages and name in ("AT", "KAPPA"):  # a moving restraint has these for each stage
                name += str(n_stages - 1)
            keywords[name] = " ".join(found.groups())


def _as_statement(action: str, keywords: dict[str, str]) -> str:
    """Write an action and its keywords as a line of a PLUMED input. A keyword without a value is a flag."""
    words = [action]
    for name, value in keywords.items():
        if value:
            words.append(f"{name}={{{value.strip()}}}")
        else:
            words.append(name)
    return " ".join(words)
