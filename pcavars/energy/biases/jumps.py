"""Noticing that a biased CV jumps. The bias then jumps too, and since no force pays for that, no weights undo it."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from pcavars.energy.records.potentials import Frames
from pcavars.energy.records.scene import Scene, formula_of
from pcavars.geometry.circular import nearest
from pcavars.io.formats.language.action import FORMULAS, Action
from pcavars.io.formats.language.formulas import FormulaError
from pcavars.io.formats.language.plumed_input import needed_labels
from pcavars.io.timeline import setbacks
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing

_STEPWISE = re.compile(r"\b(step|floor|ceil|atan2?|select|delta)\b")
_ANGLES = ("TORSION", "XYTORSION", "DIHEDRAL")
_PAIRS, _HALVINGS = 5000, 30
_NOTABLE = 0.02  # of a CV's spread
_SHORT_STEP = 0.15  # of a period: after a longer one, the way that an angle took is unknown
_FEWEST_JUMPS = 3
_CONSEQUENCE = "No force pays for such a jump of the bias, so no weights undo it, however long the run"
_CURE = "Bias a continuous function, such as one of sines and cosines, or give the CV its PERIODIC range"


def describe_jumps(action: Action, scene: Scene) -> Iterator[str]:
    """Give a sentence if a CV of this bias jumps: by its formula, or else by its own rows."""
    subject = f"{action.name} {action.label}".strip()
    description = scene.description
    needed = needed_labels(description.statements, action.arguments) if description else set()
    for formula in description.named(*FORMULAS) if description else ():
        if formula.label in needed and (finding := _of_formula(formula, scene)):
            yield f"The CV {formula.label} under {subject} {finding}. {_CONSEQUENCE}. {_CURE}."
            return
    for name in action.arguments:
        if name in scene.table.names and (size := _size_of_leaps(scene, name)):
            yield f"The CV {name} under {subject} jumps by {size:.3g} between rows. {_CONSEQUENCE}. {_CURE}."
            return


def _of_formula(action: Action, scene: Scene) -> str | None:
    """Say where a COMBINE or a CUSTOM jumps, if the run came there or nothing shows that it did not."""
    domains = [_domain(name, scene) for name in action.arguments]
    angles = [name for name, domain in zip(action.arguments, domains, strict=True) if domain]
    if not angles and not _STEPWISE.search(action.word("FUNC")):
        return None
    if not action.has("PERIODIC") and action.label not in scene.table.names:  # a log does not list its period
        return None
    with suppress(PcavarsError, FormulaError, ValueError):
        lows, highs = np.array([domain or (0.0, 0.0) for domain in domains]).T
        periods = highs - lows
        if action.name == "COMBINE":  # it takes the image nearest to its parameter
            lows = action.numbers("PARAMETERS", 0) - periods / 2
        formula = formula_of(action)

        def values_at(points: Floats) -> Floats:
            wrapped = np.where(periods > 0, lows + (points - lows) % np.where(periods > 0, periods, 1), points)
            return formula(list(wrapped.T))

        period = float(np.ptp(_domain(action.label, scene) or 0.0))
        if steps := _steps_of_run(action.arguments, periods, scene):
            if _count_jumps(values_at, period, *steps) >= _FEWEST_JUMPS:
                return f"is not continuous in {listing(angles or action.arguments)}, and the run crossed its jump"
        elif angles and _count_jumps(values_at, period, *_steps_across_ends(lows, periods)):
            return f"jumps at the end of the period of {listing(angles)}, and no table shows that the run stayed away"
    return None


def _domain(name: str, scene: Scene) -> tuple[float, float] | None:
    """Find the ends of a periodic value, in the table or else in its line of the input."""
    if name in scene.table.names:
        return scene.table.domain(name)
    action = scene.description.by_label.get(name) if scene.description else None
    if action is not None and len(action.words("PERIODIC")) == 2:
        low, high = action.numbers("PERIODIC", count=2).tolist()
        return low, high
    return (-np.pi, np.pi) if action is not None and action.name in _ANGLES and not action.has("COSINE") else None


def _steps_of_run(names: Sequence[str], periods: Floats, scene: Scene) -> tuple[Floats, Floats] | None:
    """Give the starts and the ends (P, n) of short steps from row to row, if some table has these values."""
    for frames in scene.printed_frames():
        variables = Scene(frames.table, frames.rows, scene.request, scene.description).variables(names)
        if variables is not None and len(frames) > 1:
            rows = frames.rows[:-1][:: len(frames) // _PAIRS + 1]
            starts, ends = (Frames(frames.table, some).points(variables) for some in (rows, rows + 1))
            steps = nearest(ends - starts, periods)
            is_short = ((np.abs(steps) < _SHORT_STEP * periods) | (periods == 0)).all(axis=1)
            return starts[is_short], (starts + steps)[is_short]
    return None


def _steps_across_ends(lows: Floats, periods: Floats) -> tuple[Floats, Floats]:
    """Make up the starts and the ends (P, n) of steps, of which each takes one angle across the end of its period."""
    moves = np.tile(np.diag(periods)[periods > 0], (10, 1))
    shares = np.where(moves > 0, 0.97, np.random.default_rng(0).uniform(0.1, 0.9, moves.shape))
    starts = lows + shares * np.where(periods > 0, periods, 1)
    return starts, starts + 0.07 * moves


def _count_jumps(values_at: Callable[[Floats], Floats], period: float, starts: Floats, ends: Floats) -> int:
    """Count the steps on which a function keeps a change, however finely they are divided."""
    before, after = values_at(starts), values_at(ends)
    least = _NOTABLE * np.nanstd(np.append(before, after)) if len(starts) else 0.0

    def change(first: Floats, second: Floats) -> Floats:
        return np.abs(nearest(second - first, np.array(period)))

    for _ in range(_HALVINGS):
        is_left = change(before, after) > max(least, 1e-9)
        starts, ends, before, after = (values[is_left] for values in (starts, ends, before, after))
        if not len(starts):
            break
        middles = (starts + ends) / 2
        between = values_at(middles)
        in_first = change(before, between) > change(between, after)
        starts, ends = np.where(in_first[:, None], starts, middles), np.where(in_first[:, None], middles, ends)
        before, after = np.where(in_first, before, between), np.where(in_first, between, after)
    return len(starts)


def _size_of_leaps(scene: Scene, name: str) -> float:
    """Give the size of steps that skip a range through which the CV otherwise creeps; 0 if it makes none."""
    table = scene.table
    if table.domain(name) or table.times is None or len(table.walkers()) > 1:
        return 0.0
    values = table.column(name)[-200_000:]
    steps = np.abs(np.diff(values))
    steps[setbacks(table.times[-200_000:])] = 0
    if len(steps) < 100 or not np.isfinite(steps).all():
        return 0.0
    size = float(np.sort(steps)[-2 * _FEWEST_JUMPS])
    leaps = np.flatnonzero(steps > 0.7 * size)
    is_apart = np.count_nonzero((steps > 0.25 * size) & (steps <= 0.7 * size)) == 0 and len(leaps) < 0.2 * len(steps)
    middle = np.median((values[leaps] + values[leaps + 1]) / 2) if len(leaps) else 0.0
    return size if is_apart and np.mean(np.abs(values - middle) < 0.25 * size) > 0.1 else 0.0
