"""What a bias column shows of itself: a parabola in the variables, a moving one, a fixed curve, or growth."""

from typing import NamedTuple

import numpy as np

from pcavars.formats.colvar import Colvar
from pcavars.geometry.circular import middle, nearest
from pcavars.sampling.columns import variable_columns
from pcavars.support.aliases import Floats, Ints

_SAMPLE = 2000
_EXACT = 2e-3  # the misfit that rounding in the file explains, as a share of the bias's spread
_PULL_ROWS = 60


class Parabola(NamedTuple):
    """The sum of ``kappa / 2 * d^2 + slope * d`` over the `names`, where d is the variable less its centre."""

    names: tuple[str, ...]
    centres: Floats
    kappas: Floats
    slopes: Floats

    def is_like(self, other: "Parabola") -> bool:
        if self.names != other.names:
            return False
        widths = 1 / np.sqrt(np.abs(self.kappas) + 1e-12)
        is_centred_alike = (np.abs(self.centres - other.centres) <= 1e-3 * widths).all()
        return bool(
            is_centred_alike and np.allclose([self.kappas, self.slopes], [other.kappas, other.slopes], rtol=1e-3)
        )


def fit_parabola(table: Colvar, rows: Ints, bias: Floats) -> Parabola | None:
    """The parabola in one printed variable, or else in several, that the bias (T,) follows in these rows."""
    sample = _sample(rows)
    names = [name for name in variable_columns(table.names) if _varies(table.column(name)[sample])]
    if not _varies(bias[sample]):
        return None
    for name in names:
        if parabola := _fit(table, sample, bias, [name]):
            return parabola
    if len(names) < 2 or not _fit(table, sample, bias, names):
        return None
    for name in list(reversed(names)):  # leave out what is not needed
        fewer = [other for other in names if other != name]
        names = fewer if fewer and _fit(table, sample, bias, fewer) else names
    return _fit(table, sample, bias, names)


def is_pulled(table: Colvar, rows: Ints, bias: Floats) -> bool:
    """Whether for a while the bias is a parabola whose centre moves at an even pace."""
    for start in (0, len(rows) // 2):
        part = rows[start : start + _PULL_ROWS]
        for name in variable_columns(table.names) if len(part) > 12 and _varies(bias[part]) else ():
            if not _varies(table.column(name)[part]):
                continue
            x, t = _standardised(table, part, name)[0], np.linspace(-1, 1, len(part))
            fixed = [np.ones(len(x)), x, x**2]
            if _solve([*fixed, t, t**2, x * t], bias[part]) is not None and _solve(fixed, bias[part]) is None:
                return True
    return False


def is_one_curve(tables: list[Colvar], rows: list[Ints], biases: list[Floats]) -> bool:
    """Whether in all runs the bias is the same smooth function of one printed variable."""
    samples = [_sample(part) for part in rows]
    bias = np.concatenate([values[sample] for values, sample in zip(biases, samples, strict=True)])
    owners = np.repeat(np.arange(len(samples)), [len(sample) for sample in samples])
    for name in set.intersection(*(set(variable_columns(table.names)) for table in tables)):
        order = np.argsort(
            np.concatenate([table.column(name)[sample] for table, sample in zip(tables, samples, strict=True)])
        )
        steps, crosses = np.abs(np.diff(bias[order])), np.diff(owners[order]) != 0
        between = steps[crosses] if crosses.any() else steps
        if max(steps.mean(), between.mean()) <= 0.02 * bias.std() and (
            len(tables) == 1 or crosses.sum() > 3 * len(tables)
        ):
            return True
    return False


def is_ever_negative(bias: Floats) -> bool:
    """By more than the splines of a grid of hills can be."""
    return bool(bias.min() < -0.01 * bias.max())


def is_growing(bias: Floats, thermal_energy: float) -> bool:
    """Whether, over the whole run, it starts from nothing and keeps rising, as that of metadynamics does."""
    if len(bias) < 20 or is_ever_negative(bias) or bias[0] > 1e-6:
        return False
    levels = [np.median(part) for part in np.array_split(bias, 4)]
    return bool(levels[3] > max(levels[1], levels[0] + thermal_energy / 2) and levels[2] > levels[0] and levels[1] > 0)


def _fit(table: Colvar, rows: Ints, bias: Floats, names: list[str]) -> Parabola | None:
    columns, middles, scales = zip(*(_standardised(table, rows, name) for name in names), strict=True)
    found = _solve([np.ones(len(rows)), *columns, *np.square(columns)], bias[rows])
    if found is None:
        return None
    linear, square = found[1:].reshape(2, -1)
    is_curved = np.abs(square) > _EXACT * 1e-2 * np.abs(linear)
    vertices = np.where(is_curved, -linear / (2 * np.where(is_curved, square, 1)), 0.0)
    centres, slopes = np.array(middles) + vertices * scales, np.where(is_curved, 0.0, linear) / scales
    return Parabola(tuple(names), centres, 2 * square * is_curved / np.square(scales), slopes)


def _standardised(table: Colvar, rows: Ints, name: str) -> tuple[Floats, float, float]:
    """A column less its middle, at the nearest image, over its spread; that middle; and that spread."""
    values, period = table.column(name)[rows, None], table.periods[table.slots([name])]
    centre = middle(values, period)
    offsets = nearest(values - centre, period)[:, 0]
    return offsets / offsets.std(), float(centre[0]), float(offsets.std())


def _solve(terms: list[Floats], bias: Floats) -> Floats | None:
    """The coefficients of the terms, if they give the bias exactly and do not just outnumber its rows."""
    matrix = np.column_stack(terms)
    if len(bias) < 2 * len(terms):
        return None
    coefficients = np.linalg.lstsq(matrix, bias)[0]
    return coefficients if (matrix @ coefficients - bias).std() <= _EXACT * bias.std() else None


def _sample(rows: Ints) -> Ints:
    return rows[:: -(-len(rows) // _SAMPLE)]


def _varies(values: Floats) -> bool:
    return bool(np.isfinite(values).all() and np.ptp(values) > 0)
