"""Whether a COMMITTOR may have ended a run."""

from itertools import count, takewhile

import numpy as np

from pcavars.energy.records.description import Description
from pcavars.io.formats.language.action import Action
from pcavars.io.formats.tables.colvar import Colvar


def possible_stops(description: Description | None, table: Colvar) -> list[str]:
    """Name the actions of an input that may have ended the run which wrote this table or these hills."""
    committors = description.named("COMMITTOR") if description else []
    return [action.title for action in committors if not action.has("NOSTOP") and _may_have_stopped(action, table)]


def _may_have_stopped(committor: Action, table: Colvar) -> bool:
    """Whether the table ends within two long steps of a basin, or does not show where it ends."""
    if not committor.has("BASIN_LL1") or not set(committor.arguments) <= set(table.names):
        return True
    values = table.values[-10_000:, table.slots(committor.arguments)]
    reach = 2 * np.quantile(np.abs(np.diff(values, axis=0)), 0.99, axis=0)
    for number in takewhile(lambda number: committor.has(f"BASIN_LL{number}"), count(1)):
        lows, highs = (committor.numbers(f"BASIN_{end}{number}") for end in ("LL", "UL"))
        if ((values[-1] > lows - reach) & (values[-1] < highs + reach)).all():
            return True
    return False
