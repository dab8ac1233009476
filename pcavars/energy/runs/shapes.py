"""What the numbers of a printed bias show: a parabola, a wall, a moving centre, one fixed curve, or growth.

Throughout, `bias` (T,) is an energy on all rows of a table, and `rows` are the rising numbers of those in use.
"""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np

from pcavars.energy.records.columns import variable_columns
from pcavars.geometry.circular import nearest, periodic_mean
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.timeline import stretches
from pcavars.support.aliases import Floats, Ints

_MOST_SAMPLED_ROWS = 2000
_EXACT = 2e-3  # the misfit that rounding in the file explains, as a share of the bias's spread
_PULL_ROWS = 60  # over which a moving centre is fitted
_FEWEST_TOUCHING = 6  # rows on which a wall must act, to be fitted
_WALL_POWERS = (2, 4, 3, 1)  # in the order in which they are tried
_MOST_WINDOWS = 4  # that are fitted, of those that one file joins
_MOST_VARIABLES = 20  # in which the distance between rows is measured
_ZERO_BIAS = 1e-6


class _Standardised(NamedTuple):
    """Some `values` (R,) of a variable, less their `centre` at the nearest image, and divided by their `spread`."""

    values: Floats
    centre: float
    spread: float


def fitted_statement(table: Colvar, rows: Ints, bias: Floats) -> str | None:
    """Return the PLUMED statement of the restraint or the wall that gives a `bias` (T,) on these rows, or None."""
    return _fitted_restraint(table, rows, bias) or _fitted_wall(table, rows, bias)


def is_several_windows(table: Colvar, rows: Ints, bias: Floats) -> bool:
    """Tell whether a `bias` (T,) is a restraint or a wall within each of several parts between a table's restarts."""
    parts: list[Ints]
    if table.restarts or table.times is None:
        parts = np.split(np.arange(len(bias)), table.restarts)
    else:
        parts = stretches(table.times)
    in_use = [np.intersect1d(part, rows) for part in parts[:_MOST_WINDOWS]]
    windows = [part for part in in_use if len(part)]
    return len(windows) > 1 and all(fitted_statement(table, window, bias) for window in windows)


def is_pulled(table: Colvar, rows: Ints, bias: Floats) -> bool:
    """Tell whether a `bias` (T,) is a parabola whose centre moves evenly, at the start or the middle of these rows."""
    for start in (0, len(rows) // 2):
        part = rows[start : start + _PULL_ROWS]
        if len(part) <= 12 or not _varies(bias[part]):
            continue
        time = np.linspace(-1, 1, len(part))
        for name in _varying_variables(table, part, bias):
            x = _standardised(table, part, name).values
            fixed = [np.ones(len(x)), x, x**2]
            moving = [*fixed, time, time**2, x * time]
            if _exact_fit(moving, bias[part]) is not None and _exact_fit(fixed, bias[part]) is None:
                return True
    return False


def is_one_curve(tables: Sequence[Colvar], rows: Sequence[Ints], biases: Sequence[Floats]) -> bool:
    """Tell whether in all runs the bias is the same smooth function of one printed variable.

    The arguments have one entry for each run: its table, its rows in use, and its bias (T,).
    """
    samples = [_sample(part) for part in rows]
    bias = np.concatenate([values[sample] for values, sample in zip(biases, samples, strict=True)])
    run_numbers = np.repeat(np.arange(len(samples)), [len(sample) for sample in samples])
    variables = [set(_variables(table, values)) for table, values in zip(tables, biases, strict=True)]
    for name in set.intersection(*variables):
        values = np.concatenate([table.column(name)[sample] for table, sample in zip(tables, samples, strict=True)])
        order = np.argsort(values)
        steps = np.abs(np.diff(bias[order]))
        changes_run = np.diff(run_numbers[order]) != 0
        mean_step = steps.mean()
        if changes_run.any():
            mean_step = max(mean_step, steps[changes_run].mean())
        do_runs_overlap = len(tables) == 1 or changes_run.sum() > 3 * len(tables)
        if mean_step <= 0.02 * bias.std() and do_runs_overlap:
            return True
    return False


def is_ever_negative(bias: Floats) -> bool:
    """Tell whether a bias falls below zero by more than the splines of a grid of hills can."""
    return bool(bias.min() < -0.01 * bias.max())


def is_growing(table: Colvar, bias: Floats, thermal_energy: float) -> bool:
    """Tell whether a `bias` (T,) keeps rising, as that of metadynamics does: from zero, or wherever the run returns."""
    bias = np.nan_to_num(bias)
    rows = np.arange(len(bias))
    if len(bias) < 20 or is_ever_negative(bias):
        return False
    least_rise = thermal_energy / 2
    first, second, third, last = (np.median(bias[_sample(quarter)]) for quarter in np.array_split(rows, 4))
    has_risen = last > max(second, first + least_rise) and third > first and second > 0
    spans = [rows]
    if bias[0] <= _ZERO_BIAS:
        if has_risen:
            return True
        # A restart that forgot its hills hides the rise from the whole run, but not from its start.
        spans.append(rows[: len(rows) // 4])
    is_higher = any(_is_higher_on_return(table, span, bias, least_rise) for span in spans)
    return is_higher and not is_one_curve([table], [rows], [bias])


def _is_higher_on_return(table: Colvar, rows: Ints, bias: Floats, least_rise: float) -> bool:
    """Tell whether nearly each row of the last quarter has more `bias` (T,) than the closest one of the first quarter.

    Closeness is measured in the table's variables. The median rise must exceed `least_rise`.
    """
    quarters = [_sample(quarter)[::4] for quarter in np.array_split(rows, 4)]
    early = quarters[0]
    late = quarters[-1]
    both = np.append(early, late)
    names = _varying_variables(table, both, bias)[:_MOST_VARIABLES]
    if not names:
        return False
    points = np.column_stack([_standardised(table, both, name).values for name in names])
    closest = np.square(points[len(early) :, None] - points[: len(early)]).sum(axis=2).argmin(axis=1)
    rises = bias[late] - bias[early[closest]]
    return bool(len(rises) > 10 and np.mean(rises > 0) > 0.9 and np.median(rises) > least_rise)


def _fitted_wall(table: Colvar, rows: Ints, bias: Floats) -> str | None:
    """Return the statement of a wall on one printed variable that gives a `bias` (T,) on these rows, or None."""
    highest = bias[rows].max()
    touching = rows[bias[rows] > 1e-3 * highest]
    sample = _sample(rows)
    if len(touching) < _FEWEST_TOUCHING or bias[sample].min() != 0:
        return None
    touching = _sample(touching)
    for name in _varying_variables(table, touching, bias):
        x, centre, spread = _standardised(table, touching, name)
        period = table.periods[table.slots([name])]
        for power in _WALL_POWERS:
            # Where a wall acts, the right root of its energy is a straight line.
            line = _exact_fit([np.ones(len(x)), x], bias[touching] ** (1 / power))
            if line is None:
                continue
            intercept, slope = line
            edge = centre - intercept / slope * spread
            rate = slope / spread
            offsets = nearest(table.column(name)[sample, None] - edge, period)[:, 0]
            if np.abs(np.maximum(rate * offsets, 0) ** power - bias[sample]).max() < 0.02 * highest:
                side = "UPPER" if rate > 0 else "LOWER"
                return f"{side}_WALLS ARG={name} AT={edge} KAPPA={abs(rate) ** power} EXP={power}"
    return None


def _fitted_restraint(table: Colvar, rows: Ints, bias: Floats) -> str | None:
    """Return the statement of a RESTRAINT that gives a `bias` (T,) on these rows, or None.

    It acts on one printed variable if that is enough, and else on as few as are needed.
    """
    sample = _sample(rows)
    names = _varying_variables(table, sample, bias)
    if not _varies(bias[sample]):
        return None
    for name in names:
        if statement := _restraint_on(table, sample, bias, [name]):
            return statement
    if len(names) < 2 or not _restraint_on(table, sample, bias, names):
        return None
    needed = names
    for name in reversed(names):
        fewer = [other for other in needed if other != name]
        if fewer and _restraint_on(table, sample, bias, fewer):
            needed = fewer
    return _restraint_on(table, sample, bias, needed)


def _restraint_on(table: Colvar, rows: Ints, bias: Floats, names: list[str]) -> str | None:
    """Return the statement of the RESTRAINT on the columns `names` that gives a `bias` (T,) on these rows, or None."""
    columns, middles, spreads = zip(*(_standardised(table, rows, name) for name in names), strict=True)
    coefficients = _exact_fit([np.ones(len(rows)), *columns, *np.square(columns)], bias[rows])
    if coefficients is None:
        return None
    linear, square = coefficients[1:].reshape(2, -1)
    is_curved = np.abs(square) > _EXACT * 1e-2 * np.abs(linear)
    vertices = np.where(is_curved, -linear / (2 * np.where(is_curved, square, 1)), 0.0)
    keywords = {
        "ARG": names,
        "AT": np.array(middles) + vertices * spreads,
        "KAPPA": 2 * square * is_curved / np.square(spreads),
        "SLOPE": np.where(is_curved, 0.0, linear) / spreads,
    }
    return "RESTRAINT " + " ".join(f"{keyword}={','.join(map(str, values))}" for keyword, values in keywords.items())


def _standardised(table: Colvar, rows: Ints, name: str) -> _Standardised:
    """Centre these rows of the column `name`, at the nearest image if it is periodic, and scale them to spread 1."""
    values = table.column(name)[rows, None]
    period = table.periods[table.slots([name])]
    centre = periodic_mean(values, period)
    offsets = nearest(values - centre, period)[:, 0]
    spread = float(offsets.std())
    return _Standardised(offsets / spread, float(centre[0]), spread)


def _exact_fit(terms: list[Floats], target: Floats) -> Floats | None:
    """Return the coefficients with which `terms`, each (R,), add up to the `target` (R,) but for rounding, or None.

    There must be at least twice as many rows as terms, or else a fit proves nothing.
    """
    if len(target) < 2 * len(terms):
        return None
    matrix = np.column_stack(terms)
    coefficients = np.linalg.lstsq(matrix, target)[0]
    if (matrix @ coefficients - target).std() <= _EXACT * target.std():
        return coefficients
    return None


def _sample(rows: Ints) -> Ints:
    """Return evenly spaced rows out of these, few enough for a quick fit."""
    return rows[:: ceil(len(rows) / _MOST_SAMPLED_ROWS)]


def _varies(values: Floats) -> bool:
    """Tell whether these values are all finite, and not all the same."""
    return bool(np.isfinite(values).all() and np.ptp(values) > 0)


def _variables(table: Colvar, bias: Floats) -> list[str]:
    """Name the variables of a table, without a column that repeats the `bias` (T,) and so would fit it perfectly."""
    rows = _sample(np.arange(len(bias)))
    return [
        name
        for name in variable_columns(table.names)
        if not np.allclose(table.column(name)[rows], bias[rows], atol=1e-5)
    ]


def _varying_variables(table: Colvar, rows: Ints, bias: Floats) -> list[str]:
    """Name the variables of a table that vary on these rows, without a column that repeats the `bias` (T,)."""
    return [name for name in _variables(table, bias) if _varies(table.column(name)[rows])]
