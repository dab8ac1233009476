"""What can be known to be wrong with an input before the system is built and equilibrated."""

import math
from collections.abc import Sequence
from pathlib import Path

from pcavars.dynamics.running.outputs import is_device
from pcavars.energy.biases.types import is_bias
from pcavars.io.formats.language.action import parsed
from pcavars.io.formats.language.plumed_input import files_read, files_written
from pcavars.support.errors import PcavarsError

# Each trial move of a barostat makes PLUMED calculate twice more, which ACCELERATION counts as two steps.
_TRIAL_INTERVAL_FOR_RATES = 1000


def require_fit(statements: Sequence[str], path: Path, temperature: float) -> None:
    """Refuse what does not fit a run, in the input at `path`. The `temperature` is in K."""
    folder = path.parent
    for statement in statements:
        action = parsed(statement, path)
        stated = action.number("TEMP", temperature) if is_bias(statement) or action.name.startswith("ECV_") else None
        if stated and abs(stated - temperature) > 1e-3 * temperature:
            raise PcavarsError(
                f"{action.title} has TEMP={stated:g}, but the thermostat is at {temperature:g} K, so the run would be "
                f"reweighted wrongly. Pass --temperature {stated:g}, or change TEMP"
            )
        for name in (name for names in files_written(statement).values() for name in names):
            if is_device(name) and name != "/dev/null":
                raise PcavarsError(f"{action.title} writes {name}, which PLUMED would rename as a backup. Name a file")
            if not (folder / name).parent.is_dir():
                raise PcavarsError(f"{action.title} writes {name}, but there is no folder {(folder / name).parent}")
        for name in files_read(statement, folder):
            if Path(name).is_file() and not (folder / name).is_file():
                raise PcavarsError(f"{action.title} reads {name}. An input runs in its own folder: copy it to {folder}")


def barostat_timing(statements: Sequence[str]) -> tuple[int, int]:
    """Tell every how many steps all biases act together, and the fewest steps between the barostat's trial moves."""
    biases = [parsed(statement) for statement in filter(is_bias, statements)]
    stride = math.lcm(*(max(int(bias.number("STRIDE", 1)), 1) for bias in biases))
    return stride, _TRIAL_INTERVAL_FOR_RATES if any(bias.has("ACCELERATION") for bias in biases) else 1
