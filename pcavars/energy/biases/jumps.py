"""Noticing that a biased CV jumps. The bias then jumps too, and since no force pays for that, no weights undo it."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from pcavars.energy.biases.keywords import name_and_label
from pcavars.energy.records.potentials import Frames
from pcavars.energy.records.record import RunRecord, formula_of
from pcavars.geometry.circular import nearest
from pcavars.io.formats.language.action import FORMULAS, Action
from pcavars.io.formats.language.formulas import FormulaError
from pcavars.io.formats.language.plumed_input import needed_labels
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.timeline import setbacks
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing

_STEPWISE_FUNCTION = re.compile(r"\b(step|floor|ceil|atan2?|select|delta)\b")
_ANGLES = ("TORSION", "XYTORSION", "DIHEDRAL")
_MOST_STEPS = 5000  # from row to row, on which a formula is tried
_HALVINGS = 30  # of a step, after which a change that remains is a jump
_NOTABLE = 0.02  # of a CV's spread
_SHORT_STEP = 0.15  # of a period: after a longer one, the way that an angle took is unknown
_FEWEST_JUMPS = 3
_FEWEST_STEPS = 100  # in which a column's own jumps are sought
_LAST_ROWS = 200_000  # in which they are sought
_CONSEQUENCE = "No force pays for such a jump of the bias, so no weights undo it, however long the run"
_CURE = "Bias a continuous function, such as one of sines and cosines, or give the CV its PERIODIC range"


def describe_jumps(action: Action, record: RunRecord) -> list[str]:
    """Return one sentence if a CV of the bias `action` jumps, and else none.

    The formulas in the run's input are judged first, and then the CVs' own columns.
    """

    def sentence(name: str, finding: str) -> str:
        """Say that the CV `name` jumps in the way that `finding` tells, with the consequence and the cure."""
        return f"The CV {name} under {name_and_label(action)} {finding}. {_CONSEQUENCE}. {_CURE}."

    if record.description is not None:
        needed = needed_labels(record.description.statements, action.arguments)
        for formula in record.description.named(*FORMULAS):
            if formula.label in needed and (finding := _jump_of_formula(formula, record)):
                return [sentence(formula.label, finding)]
    for name in action.arguments:
        if name in record.table.names and (size := _size_of_jumps(record.table, name)):
            return [sentence(name, f"jumps by {size:.3g} between rows")]
    return []


def _jump_of_formula(formula: Action, record: RunRecord) -> str | None:
    """Say where a COMBINE or a CUSTOM jumps, as the rest of a sentence. Return None if it does not.

    A jump counts if the run crossed it, or if no table shows that the run stayed away from it.
    """
    domains = [_domain(name, record) for name in formula.arguments]
    angles = [name for name, domain in zip(formula.arguments, domains, strict=True) if domain]
    if not angles and not _STEPWISE_FUNCTION.search(formula.word("FUNC")):
        return None
    if not formula.has("PERIODIC") and formula.label not in record.table.names:  # a log does not list its period
        return None
    try:
        lows, highs = np.array([domain or (0.0, 0.0) for domain in domains]).T
        periods = highs - lows
        if formula.name == "COMBINE":  # it takes the image nearest to its parameter
            lows = formula.numbers("PARAMETERS", 0) - periods / 2
        values_at = _wrapping_function(formula, lows, periods)
        own_period = float(np.ptp(_domain(formula.label, record) or 0.0))
        steps = _steps_of_run(formula.arguments, periods, record)
        if steps is not None:
            if _count_jumps(values_at, own_period, *steps) >= _FEWEST_JUMPS:
                return f"is not continuous in {listing(angles or formula.arguments)}, and the run crossed its jump"
        elif angles and _count_jumps(values_at, own_period, *_steps_across_ends(lows, periods)):
            return f"jumps at the end of the period of {listing(angles)}, and no table shows that the run stayed away"
    except (PcavarsError, FormulaError, ValueError):
        return None
    return None


def _wrapping_function(formula: Action, lows: Floats, periods: Floats) -> Callable[[Floats], Floats]:
    """Return a COMBINE or a CUSTOM as a function from points (P, n) to values (P,).

    It first wraps each periodic argument into the period that starts at `lows` (n,). `periods` (n,) is 0 for others.
    """
    evaluate = formula_of(formula)
    is_periodic = periods > 0
    divisors = np.where(is_periodic, periods, 1)

    def values_at(points: Floats) -> Floats:
        """Evaluate the formula at points (P, n), after wrapping their periodic coordinates."""
        wrapped = np.where(is_periodic, lows + (points - lows) % divisors, points)
        return evaluate(list(wrapped.T))

    return values_at


def _domain(name: str, record: RunRecord) -> tuple[float, float] | None:
    """Return the two ends of a periodic variable, by the table or else by the input; None if it is not periodic."""
    if name in record.table.names:
        return record.table.domain(name)
    action = record.action_labelled(name)
    if action is None:
        return None
    if len(action.words("PERIODIC")) == 2:
        low, high = action.numbers("PERIODIC", count=2).tolist()
        return low, high
    if action.name in _ANGLES and not action.has("COSINE"):
        return -np.pi, np.pi
    return None


def _each_table(record: RunRecord) -> Iterator[RunRecord]:
    """Yield the record itself, and then one with all rows of each other readable table that its run printed."""
    yield record
    for path in record.printed_files():
        if path.resolve() == record.path.resolve():
            continue
        try:
            table = record.files.table(path, keep_repeats=False)
        except PcavarsError:
            continue
        yield replace(record, table=table, rows=np.arange(len(table.values)))


def _steps_of_run(names: Sequence[str], periods: Floats, record: RunRecord) -> tuple[Floats, Floats] | None:
    """Return the starts and the ends (P, n) of a run's short steps from row to row, in the n variables `names`.

    `periods` (n,) is 0 for a variable without one. Return None if no table of the run has these variables.
    """
    for printed in _each_table(record):
        variables = printed.variables(names)
        if variables is None or len(printed.rows) <= 1:
            continue
        rows = printed.rows[:-1][:: len(printed.rows) // _MOST_STEPS + 1]
        starts = Frames(printed.table, rows).points(variables)
        ends = Frames(printed.table, rows + 1).points(variables)
        steps = nearest(ends - starts, periods)
        is_short = ((np.abs(steps) < _SHORT_STEP * periods) | (periods == 0)).all(axis=1)
        return starts[is_short], (starts + steps)[is_short]
    return None


def _steps_across_ends(lows: Floats, periods: Floats) -> tuple[Floats, Floats]:
    """Make up the starts and the ends (P, n) of steps, of which each takes one angle across the end of its period.

    Each angle goes ten times from 0.97 to 1.04 of its period, with the other variables at random places. The periods
    (n,) start at `lows` (n,), and are 0 for variables that are no angles.
    """
    moves = np.tile(np.diag(periods)[periods > 0], (10, 1))
    shares = np.where(moves > 0, 0.97, np.random.default_rng(0).uniform(0.1, 0.9, moves.shape))
    starts = lows + shares * np.where(periods > 0, periods, 1)
    return starts, starts + 0.07 * moves


def _count_jumps(values_at: Callable[[Floats], Floats], period: float, starts: Floats, ends: Floats) -> int:
    """Count the steps over which a function jumps: it keeps a notable change, however often the step is halved.

    Args:
        values_at: The function, from points (P, n) to values (P,).
        period: The period of its values, or 0.
        starts, ends: (P, n) the two ends of each step.
    """
    before = values_at(starts)
    after = values_at(ends)
    if len(starts) == 0:
        return 0
    least_change = max(_NOTABLE * np.nanstd(np.append(before, after)), 1e-9)

    def change(first: Floats, second: Floats) -> Floats:
        """Return the distances between values of the function, at the nearest image."""
        return np.abs(nearest(second - first, np.array(period)))

    for _ in range(_HALVINGS):
        is_notable = change(before, after) > least_change
        starts, ends, before, after = (values[is_notable] for values in (starts, ends, before, after))
        if len(starts) == 0:
            break
        middles = (starts + ends) / 2
        between = values_at(middles)
        is_in_first_half = change(before, between) > change(between, after)
        starts = np.where(is_in_first_half[:, None], starts, middles)
        ends = np.where(is_in_first_half[:, None], middles, ends)
        before = np.where(is_in_first_half, before, between)
        after = np.where(is_in_first_half, between, after)
    return len(starts)


def _size_of_jumps(table: Colvar, name: str) -> float:
    """Return the size of the jumps that the column `name` makes from row to row, or 0 if it makes none.

    Jumps are a few steps, far longer than all others, that skip a range through which the CV otherwise creeps.
    """
    if table.domain(name) or table.times is None or len(table.walkers()) > 1:
        return 0.0
    values = table.column(name)[-_LAST_ROWS:]
    steps = np.abs(np.diff(values))
    steps[setbacks(table.times[-_LAST_ROWS:])] = 0
    if len(steps) < _FEWEST_STEPS or not np.isfinite(steps).all():
        return 0.0
    size = float(np.sort(steps)[-2 * _FEWEST_JUMPS])
    is_long = steps > 0.7 * size
    is_middling = (steps > 0.25 * size) & ~is_long
    jumps = np.flatnonzero(is_long)
    if is_middling.any() or not 0 < len(jumps) < 0.2 * len(steps):
        return 0.0
    middle = np.median((values[jumps] + values[jumps + 1]) / 2)
    share_in_between = np.mean(np.abs(values - middle) < 0.25 * size)
    if share_in_between > 0.1:
        return size
    return 0.0
