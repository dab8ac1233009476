"""Whether a COMMITTOR may have ended a run."""

import numpy as np

from pcavars.energy.records.description import RunDescription
from pcavars.io.formats.language.action import Action
from pcavars.io.formats.tables.colvar import Colvar

_LAST_ROWS = 10_000  # from which the size of a long step is taken


def possible_stops(description: RunDescription | None, table: Colvar) -> list[str]:
    """Name the COMMITTOR actions of an input or log that may have ended the run of this table or these hills."""
    if description is None:
        return []
    committors = description.named("COMMITTOR")
    return [action.title for action in committors if not action.has("NOSTOP") and _may_have_stopped(action, table)]


def _may_have_stopped(committor: Action, table: Colvar) -> bool:
    """Tell whether a table ends within two long steps of a basin of the `committor`, or does not show where it ends."""
    if not committor.has("BASIN_LL1") or not set(committor.arguments) <= set(table.names):
        return True
    values = table.values[-_LAST_ROWS:, table.slots(committor.arguments)]
    reach = 2 * np.quantile(np.abs(np.diff(values, axis=0)), 0.99, axis=0)
    basin = 1
    while committor.has(f"BASIN_LL{basin}"):
        lows = committor.numbers(f"BASIN_LL{basin}")
        highs = committor.numbers(f"BASIN_UL{basin}")
        if ((values[-1] > lows - reach) & (values[-1] < highs + reach)).all():
            return True
        basin += 1
    return False
