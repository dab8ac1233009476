"""Mending what a killed job left of its bias, so that PLUMED can read it again."""

import shutil
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np

from pcavars.io.formats.language.action import Action, parsed
from pcavars.io.formats.language.plumed_input import own_statements
from pcavars.io.formats.tables.colvar import read_colvar
from pcavars.io.formats.tables.torn_lines import blank_spans, count_rows, torn_spans
from pcavars.support.errors import PcavarsError, collected_warnings, warn
from pcavars.support.output import Content
from pcavars.support.units import BOLTZMANN


class Mending:
    """A plan, and making it changes nothing. Write its `files` together with the inputs, and then call `finish`."""

    def __init__(self, texts: Iterable[str], folder: Path, energy_unit: float) -> None:
        """Plan for the inputs of one run, which have these `texts`. A folder in which nothing has run is left alone."""
        self.files: dict[Path, Content] = {}
        self._blanks: dict[Path, list[tuple[int, int]]] = {}
        self._additions: dict[Path, str] = {}
        self._warnings: list[str] = []
        statements = dict.fromkeys(line for text in texts for line in own_statements(text.splitlines()))
        actions = [parsed(statement) for statement in statements]
        depositors = [action for action in actions if action.facts.keeps == "hills"]
        hills = list(dict.fromkeys(folder / name for action in depositors for name in action.bias_files))
        used_folders = {path.parent for path in hills if path.is_file()}
        for path in hills:
            if path.is_file():
                self._blank_torn_lines(path)
            elif path.parent in used_folders:
                self._additions[path] = ""  # PLUMED wants the file of each walker, also of one that never started
        for action in actions:
            if action.facts.keeps == "kernels":
                self._mend_opes(action, folder, energy_unit)

    def finish(self) -> None:
        """Make the changes that must happen in place, and tell of all."""
        for path, spans in self._blanks.items():
            blank_spans(path, spans)
        for path, text in self._additions.items():
            with path.open("a") as file:
                file.write(text)
        for message in self._warnings:
            warn(message)

    def _mend_opes(self, action: Action, folder: Path, energy_unit: float) -> None:
        state = self._whole_state(folder / action.word("STATE_WFILE")) if action.has("STATE_WFILE") else None
        kernels = folder / action.bias_files[0]
        if not kernels.is_file() or kernels in self.files or kernels in self._blanks or kernels in self._additions:
            return
        if state and not action.has("STATE_RFILE") and self._caught_up(kernels, state):
            return
        self._blank_torn_lines(kernels)
        if not count_rows(kernels):
            self._seed(kernels, action, energy_unit)

    def _blank_torn_lines(self, path: Path) -> None:
        if spans := torn_spans(path):
            self._blanks[path] = spans
            self._warnings.append(
                f"{path}: blanked what a killed job left of a line, and kept the file as it was in {self._kept(path)}. "
                "If the job is still running, repeat this command after it has ended"
            )

    def _seed(self, path: Path, action: Action, energy_unit: float) -> None:
        """Add a kernel at zero, with the weight of a run's first, since OPES cannot go on from none."""
        names, sigmas = action.arguments, action.words("SIGMA")
        factor = action.number("BARRIER") * energy_unit / (BOLTZMANN * action.number("TEMP"))
        if len(sigmas) != len(names) or "ADAPTIVE" in sigmas or not factor > 1:
            return self._warnings.append(
                f"{path} holds no kernel yet, so there is nothing to continue. Start with the first input again"
            )
        explores, widths = action.name == "OPES_METAD_EXPLORE", action.numbers("SIGMA")
        exponent = factor / (factor - 1 if explores else 1 - 1 / factor)
        settings: dict[str, object] = {"action": f"{action.name}_kernels", "biasfactor": factor}
        settings["epsilon"] = np.exp(-exponent)
        settings |= {"kernel_cutoff": np.sqrt(2 * (factor if explores else exponent)), "compression_threshold": 1}
        fields = ["time", *names, *(f"sigma_{name}" for name in names), "height", "logweight"]
        kernel = [0.0, *0 * widths, *widths, np.exp(-factor), -factor]
        self._additions[path] = _table(fields, settings, [kernel])
        self._warnings.append(
            f"{path} held no kernel yet, and OPES cannot go on from none. Added one of negligible weight"
        )

    def _caught_up(self, path: Path, state_path: Path) -> bool:
        """Write the kernels again from the state, if it has more. Without FLUSH a kill loses the last ones.

        The state's compressed kernels give the same bias. OPES also counts the rows and adds up their weights, so rows
        without height make up the state's counts.
        """
        with collected_warnings():
            state = read_colvar(state_path, keep_repeats=True)
        laid, found = int(state.settings["counter"]) - 1, count_rows(path)
        kernels = state.values[state.restarts[-1] if state.restarts else 0 :]
        if laid <= found + 1 or not len(kernels):
            return False
        total, squares = (float(state.settings[name]) for name in ("sum_weights", "sum_weights2"))
        rows = kernels[np.minimum(np.arange(laid), len(kernels) - 1)]
        rows[len(kernels) :, -1] *= 1e-12
        effective = int(np.clip(round(total**2 / squares), 1, laid))
        weights = np.log(total / effective) - 50 * (np.arange(laid) >= effective)
        kept = ("action", "biasfactor", "epsilon", "kernel_cutoff", "compression_threshold", "min_", "max_")
        settings: dict[str, object] = {name: value for name, value in state.settings.items() if name.startswith(kept)}
        settings["action"] = state.settings["action"].replace("_state", "_kernels")
        self._warnings.append(
            f"{path} has {found} of the {laid} kernels that {state_path.name} counts, so it is written again from that "
            f"state. The file as it was is kept in {self._kept(path)}"
        )
        self.files[path] = _table([*state.names, "logweight"], settings, np.column_stack([rows, weights]))
        return True

    def _whole_state(self, path: Path) -> Path | None:
        """Find the last whole state, and put it back in place. OPES moves it to bck.last before it writes the next."""
        if _is_whole_state(path):
            return path
        last = path.with_name(f"bck.last.{path.name}")
        if not _is_whole_state(last):
            return None
        if path not in self.files:
            kept = f", and kept what was there in {self._kept(path)}" if path.is_file() else ""
            self._warnings.append(f"{path} was cut short. Put the state before it, {last.name}, in its place{kept}")
            self.files[path] = last.read_bytes()
        return last

    def _kept(self, path: Path) -> str:
        """Plan a copy of a file as it is now, and give its name."""
        copies = (path.with_name(f"bck.torn{n}.{path.name}") for n in count())
        copy = next(copy for copy in copies if not copy.exists())
        self.files[copy] = partial(_copy, path)
        return copy.name


def _copy(source: Path, target: Path) -> None:
    shutil.copy2(source, target)


def _table(fields: Sequence[str], settings: dict[str, object], rows: Iterable[Iterable[float]]) -> str:
    lines = [f"#! FIELDS {' '.join(fields)}", *(f"#! SET {name} {value}" for name, value in settings.items())]
    lines += [" ".join(f"{value:.17g}" for value in row) for row in rows]
    return "\n".join(lines) + "\n"


def _is_whole_state(path: Path) -> bool:
    try:
        with collected_warnings():
            return not torn_spans(path) and "counter" in read_colvar(path, keep_repeats=True).settings
    except (OSError, PcavarsError):
        return False
