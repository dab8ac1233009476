"""What can be known to be wrong with an input before the system is built and equilibrated."""

import math
from collections.abc import Sequence
from pathlib import Path

from pcavars.dynamics.running.outputs import is_device
from pcavars.energy.biases.types import is_bias
from pcavars.io.formats.language.action import Action, parse_action
from pcavars.io.formats.language.plumed_input import files_read, files_written
from pcavars.support.errors import PcavarsError

# Each trial move of a barostat makes PLUMED calculate twice more, which ACCELERATION counts as two steps.
_TRIAL_INTERVAL_FOR_RATES = 1000


def require_fit(statements: Sequence[str], path: Path, temperature: float) -> None:
    """Raise if a statement of the PLUMED input at `path` states another `temperature` in K, or names a file wrongly."""
    for statement in statements:
        action = parse_action(statement, path)
        if is_bias(statement) or action.name.startswith("ECV_"):
            _require_temperature(action, temperature)
        _require_usable_files(statement, action.title, path.parent)


def _require_temperature(action: Action, temperature: float) -> None:
    """Raise if an action has a TEMP that differs from the thermostat's `temperature` in K."""
    stated = action.number("TEMP", temperature)
    if stated and abs(stated - temperature) > 1e-3 * temperature:
        raise PcavarsError(
            f"{action.title} has TEMP={stated:g}, but the thermostat is at {temperature:g} K, so the run would be "
            f"reweighted wrongly. Pass --temperature {stated:g}, or change TEMP"
        )


def _require_usable_files(statement: str, title: str, folder: Path) -> None:
    """Raise if a statement that runs in `folder` writes to a device or a missing folder, or reads a misplaced file.

    Messages call the statement `title`.
    """
    for names in files_written(statement).values():
        for name in names:
            if is_device(name) and name != "/dev/null":
                raise PcavarsError(f"{title} writes {name}, which PLUMED would rename as a backup. Name a file")
            if not (folder / name).parent.is_dir():
                raise PcavarsError(f"{title} writes {name}, but there is no folder {(folder / name).parent}")
    for name in files_read(statement, folder):
        if Path(name).is_file() and not (folder / name).is_file():
            raise PcavarsError(f"{title} reads {name}. An input runs in its own folder: copy it to {folder}")


def barostat_timing(statements: Sequence[str]) -> tuple[int, int]:
    """Return every how many steps all biases act together, and the fewest steps between a barostat's trial moves."""
    biases = [parse_action(statement) for statement in filter(is_bias, statements)]
    strides = [max(int(bias.number("STRIDE", 1)), 1) for bias in biases]
    common_stride = math.lcm(*strides)
    if any(bias.has("ACCELERATION") for bias in biases):
        return common_stride, _TRIAL_INTERVAL_FOR_RATES
    return common_stride, 1
