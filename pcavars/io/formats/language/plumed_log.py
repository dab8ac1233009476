"""PLUMED's log, alone or inside an engine's: each action that it lists, written again as a line of an input."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from pcavars.io.formats.language.plumed_input import energy_unit_of

MARK, _START = "PLUMED: ", "PLUMED is starting"
_LIST = r"((?: +[-+.\w]+)+?) *(?:$|  [A-Z])"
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


class LoggedStart(NamedTuple):
    """One start of PLUMED: its actions as `statements`, the `engine`'s name, and the `suffix` of its replica.

    thermal_energy: kT as the engine passed it, in the run's unit of energy.
    """

    statements: list[str]
    engine: str
    suffix: str
    thermal_energy: float | None


def read_setups(lines: Iterable[str]) -> Iterator[LoggedStart]:
    """Each start that finished its setup. An engine that passes the input line by line does so after that."""
    actions: list[tuple[str, dict[str, str]]] = []
    facts: dict[str, str] = {}
    is_set_up = in_action = False
    for line in chain(lines, [MARK + _START]):
        text = line.partition(MARK)[2].strip()
        name, _, value = text.partition(":")
        if text == _START:
            if is_set_up:
                yield _setup(actions, facts)
            actions, facts, is_set_up, in_action = [], {}, False, False
        elif name in ("Molecular dynamics engine", "File suffix", "KbT"):
            facts[name] = value.strip()
        elif text.startswith("Action "):
            actions.append((text.split()[1].removesuffix("_SCALAR"), {}))
            in_action = True
            if is_set_up and text.split()[1] == "UNITS":
                facts["late units"] = text
        elif _TARGET_PAPER in text:
            for words in (words for action, words in actions if action == "METAD"):
                words["TARGET"] = ""
        elif text == "Finished setup":
            is_set_up, in_action = True, False
        elif text and in_action:
            _add_keywords(actions[-1][1], text)


def _setup(actions: list[tuple[str, dict[str, str]]], facts: dict[str, str]) -> LoggedStart:
    # From 2.10 on a shortcut is listed before the action that it stands for, under the same label. Each action
    # is set up with a label; a heading without one is a later report of an action that exists, as from OPES_EXPANDED.
    by_label = {words["LABEL"]: _statement(action, words) for action, words in actions if "LABEL" in words}
    statements = list(by_label.values())
    thermal_energy = float(facts["KbT"]) if re.fullmatch(r"[\d.]*[1-9][\d.]*", facts.get("KbT", "")) else None
    if thermal_energy and "late units" in facts:  # then PLUMED still had its own unit, kJ/mol, when it listed kT
        thermal_energy /= energy_unit_of(statements) or 1.0
    engine, suffix = facts.get("Molecular dynamics engine", ""), facts.get("File suffix", "")
    return LoggedStart(statements, engine, suffix, thermal_energy)


def _add_keywords(words: dict[str, str], text: str) -> None:
    if argument := _ARGUMENT.match(text):
        words["ARG"] = f"{words.get('ARG', '')} {argument[1]}"
    elif stage := _STAGE.fullmatch(text):
        words[f"STEP{stage[1]}"] = stage[2]
    else:
        stages = sum(name.startswith("STEP") for name in words)
        for name, pattern in _PATTERNS.items():
            if found := pattern.search(text):
                words[f"{name}{stages - 1}" if stages and name in ("AT", "KAPPA") else name] = " ".join(found.groups())


def _statement(action: str, words: dict[str, str]) -> str:
    return " ".join([action, *(f"{name}={{{value.strip()}}}" if value else name for name, value in words.items())])
