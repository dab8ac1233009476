"""Mending what a killed job left of its bias, so that PLUMED can read it again."""

import shutil
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np

from pcavars.io.formats.language.action import Action, parse_action
from pcavars.io.formats.language.plumed_input import own_statements
from pcavars.io.formats.tables.colvar import Colvar, read_colvar
from pcavars.io.formats.tables.torn_lines import blank_spans, count_rows, torn_spans
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, collected_warnings, warn
from pcavars.support.output import Content
from pcavars.support.units import BOLTZMANN

# How the names of those settings begin that a file of kernels shares with OPES's state.
_KERNEL_SETTINGS = ("action", "biasfactor", "epsilon", "kernel_cutoff", "compression_threshold", "min_", "max_")
_NEGLIGIBLE_HEIGHT = 1e-12  # relative to a real kernel's
_NEGLIGIBLE_LOG_WEIGHT = -50  # likewise


class MendingPlan:
    """The repairs that the files of a run's biases need before the run can go on.

    Making the plan changes no file. Write its `files` together with the inputs, and then call `finish`.

    Attributes:
        files: The files to write whole, with their content: new versions, and copies of the damaged ones.
    """

    def __init__(self, texts: Iterable[str], folder: Path, energy_unit: float) -> None:
        """Plan the repairs for one run. A folder in which nothing has run is left alone.

        Args:
            texts: The inputs that continue the run: one, or one for each window or walker.
            folder: The run's folder.
            energy_unit: The inputs' energy unit, in kJ/mol.
        """
        self.files: dict[Path, Content] = {}
        self._spans_to_blank: dict[Path, list[tuple[int, int]]] = {}
        self._texts_to_append: dict[Path, str] = {}
        self._warnings: list[str] = []
        statements = dict.fromkeys(line for text in texts for line in own_statements(text.splitlines()))
        actions = [parse_action(statement) for statement in statements]
        self._plan_hills([action for action in actions if action.facts.keeps == "hills"], folder)
        for action in actions:
            if action.facts.keeps == "kernels":
                self._plan_opes(action, folder, energy_unit)

    def finish(self) -> None:
        """Make the changes that must happen inside existing files, and warn of every repair."""
        for path, spans in self._spans_to_blank.items():
            blank_spans(path, spans)
        for path, text in self._texts_to_append.items():
            with path.open("a") as file:
                file.write(text)
        for message in self._warnings:
            warn(message)

    def _plan_hills(self, actions: list[Action], folder: Path) -> None:
        """Plan the repair of the hills files of these metadynamics `actions`, which run in `folder`."""
        paths = dict.fromkeys(folder / name for action in actions for name in action.bias_files)
        used_folders = {path.parent for path in paths if path.is_file()}
        for path in paths:
            if path.is_file():
                self._plan_blanking(path)
            elif path.parent in used_folders:
                # PLUMED wants the file of each walker, also of one that never started.
                self._texts_to_append[path] = ""

    def _plan_opes(self, action: Action, folder: Path, energy_unit: float) -> None:
        """Plan the repair of the state and the kernels of an OPES `action` in `folder`; `energy_unit` is in kJ/mol."""
        state_path = None
        if action.has("STATE_WFILE"):
            state_path = self._recover_state(folder / action.word("STATE_WFILE"))
        kernels_path = folder / action.bias_files[0]
        is_planned = any(kernels_path in plan for plan in (self.files, self._spans_to_blank, self._texts_to_append))
        if is_planned or not kernels_path.is_file():
            return
        if state_path is not None and not action.has("STATE_RFILE"):
            is_rewritten = self._plan_kernels_from_state(kernels_path, state_path)
            if is_rewritten:
                return
        self._plan_blanking(kernels_path)
        if count_rows(kernels_path) == 0:
            self._plan_first_kernel(kernels_path, action, energy_unit)

    def _plan_blanking(self, path: Path) -> None:
        """Plan to blank the half-written lines of a file of hills or kernels, if it has any, and to keep a copy."""
        spans = torn_spans(path)
        if not spans:
            return
        self._spans_to_blank[path] = spans
        backup = self._plan_backup(path)
        self._warnings.append(
            f"{path}: blanked what a killed job left of a line, and kept the file as it was in {backup}. "
            "If the job is still running, repeat this command after it has ended"
        )

    def _plan_first_kernel(self, path: Path, action: Action, energy_unit: float) -> None:
        """Plan to add a negligible kernel to the empty kernels file at `path`, since OPES cannot go on from none.

        If the OPES `action` does not tell enough to make one, plan only a warning. `energy_unit` is in kJ/mol.
        """
        sigmas = action.words("SIGMA")
        bias_factor = action.number("BARRIER") * energy_unit / (BOLTZMANN * action.number("TEMP"))
        has_fixed_widths = len(sigmas) == len(action.arguments) and "ADAPTIVE" not in sigmas
        if has_fixed_widths and bias_factor > 1:
            self._texts_to_append[path] = _first_kernel_text(action, bias_factor)
            self._warnings.append(
                f"{path} held no kernel yet, and OPES cannot go on from none. Added one of negligible weight"
            )
        else:
            self._warnings.append(
                f"{path} holds no kernel yet, so there is nothing to continue. Start with the first input again"
            )

    def _plan_kernels_from_state(self, kernels_path: Path, state_path: Path) -> bool:
        """Plan to write OPES's kernels file again from its state, if that counts more kernels. Return whether so.

        Without FLUSH, a kill loses the last kernels of that file.
        """
        with collected_warnings():
            state = read_colvar(state_path, keep_repeats=True)
        deposited = int(state.settings["counter"]) - 1
        found = count_rows(kernels_path)
        first_row_of_last_state = state.restarts[-1] if state.restarts else 0
        kernels = state.values[first_row_of_last_state:]
        if deposited <= found + 1 or len(kernels) == 0:
            return False
        backup = self._plan_backup(kernels_path)
        self.files[kernels_path] = _kernels_text_from_state(state, kernels, deposited)
        self._warnings.append(
            f"{kernels_path} has {found} of the {deposited} kernels that {state_path.name} counts, so it is written "
            f"again from that state. The file as it was is kept in {backup}"
        )
        return True

    def _recover_state(self, path: Path) -> Path | None:
        """Return the file with OPES's last whole state, or None. If that is not `path`, plan to copy it there.

        OPES moves its state to bck.last.NAME before it writes the next one.
        """
        if _is_whole_state(path):
            return path
        previous = path.with_name(f"bck.last.{path.name}")
        if not _is_whole_state(previous):
            return None
        if path not in self.files:
            message = f"{path} was cut short. Put the state before it, {previous.name}, in its place"
            if path.is_file():
                backup = self._plan_backup(path)
                message += f", and kept what was there in {backup}"
            self._warnings.append(message)
            self.files[path] = previous.read_bytes()
        return previous

    def _plan_backup(self, path: Path) -> str:
        """Plan a copy of a file as it is before its repair, and return the copy's name."""
        candidates = (path.with_name(f"bck.torn{n}.{path.name}") for n in count())
        backup = next(candidate for candidate in candidates if not candidate.exists())
        self.files[backup] = partial(_copy, path)
        return backup.name


def _copy(source: Path, target: Path) -> None:
    """Copy a file, with its permissions and times."""
    shutil.copy2(source, target)


def _first_kernel_text(action: Action, bias_factor: float) -> str:
    """Return a kernels file for an OPES `action` with one kernel at zero, which has the weight of a run's first.

    `bias_factor` is the action's BARRIER in units of kT.
    """
    if action.name == "OPES_METAD_EXPLORE":
        epsilon_exponent = bias_factor / (bias_factor - 1)
        cutoff = np.sqrt(2 * bias_factor)
    else:
        epsilon_exponent = bias_factor / (1 - 1 / bias_factor)
        cutoff = np.sqrt(2 * epsilon_exponent)
    settings = {
        "action": f"{action.name}_kernels",
        "biasfactor": bias_factor,
        "epsilon": np.exp(-epsilon_exponent),
        "kernel_cutoff": cutoff,
        "compression_threshold": 1,
    }
    names = action.arguments
    widths = action.numbers("SIGMA")
    centre = np.zeros(len(widths))
    fields = ["time", *names, *(f"sigma_{name}" for name in names), "height", "logweight"]
    kernel = [0.0, *centre, *widths, np.exp(-bias_factor), -bias_factor]
    return _table_text(fields, settings, [kernel])


def _kernels_text_from_state(state: Colvar, kernels: Floats, deposited: int) -> str:
    """Return a kernels file from which OPES rebuilds the bias that its `state` file holds.

    The state's compressed kernels give the same bias. OPES also counts the rows and adds up their weights, so rows
    without height make up the state's counts.

    Args:
        state: The table of the state file.
        kernels: The rows of its last state, one for each compressed kernel, with the height last.
        deposited: How many kernels the run had deposited, and so how many rows the file gets.
    """
    row_numbers = np.arange(deposited)
    rows = kernels[np.minimum(row_numbers, len(kernels) - 1)]  # the last kernel is repeated to fill the file
    rows[len(kernels) :, -1] *= _NEGLIGIBLE_HEIGHT

    # As many equal weights as the effective sample size have the state's sum, and nearly its sum of squares.
    weight_sum = float(state.settings["sum_weights"])
    squared_weight_sum = float(state.settings["sum_weights2"])
    effective_size = int(np.clip(round(weight_sum**2 / squared_weight_sum), 1, deposited))
    log_weights = np.full(deposited, np.log(weight_sum / effective_size))
    log_weights[effective_size:] += _NEGLIGIBLE_LOG_WEIGHT

    settings = {name: value for name, value in state.settings.items() if name.startswith(_KERNEL_SETTINGS)}
    settings["action"] = state.settings["action"].replace("_state", "_kernels")
    return _table_text([*state.names, "logweight"], settings, np.column_stack([rows, log_weights]))


def _table_text(fields: Sequence[str], settings: Mapping[str, object], rows: Iterable[Iterable[float]]) -> str:
    """Return a table in PLUMED's format: the FIELDS line, a SET line for each setting, and the rows in full."""
    lines = [f"#! FIELDS {' '.join(fields)}"]
    lines += [f"#! SET {name} {value}" for name, value in settings.items()]
    for row in rows:
        lines.append(" ".join(f"{value:.17g}" for value in row))
    return "\n".join(lines) + "\n"


def _is_whole_state(path: Path) -> bool:
    """Return whether a file holds a readable state of OPES, with no half-written line."""
    try:
        with collected_warnings():
            return not torn_spans(path) and "counter" in read_colvar(path, keep_repeats=True).settings
    except (OSError, PcavarsError):
        return False
