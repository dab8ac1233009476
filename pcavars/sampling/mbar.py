"""MBAR for windows with parabolic biases, by Newton's method on chunks of frames. Memory does not grow with K x N."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pcavars.sampling.shapes import Parabola
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

_CHUNK = 1 << 16  # numbers: frames times windows
_COARSE = 1000  # frames of a window, for the first solution
_TOLERANCE = 1e-6  # kT, of the step that is left
_MOST_STEPS = 200
_RIDGE = 1e-10


class Windows(NamedTuple):
    """K windows on n variables: for each its `values` (T, n), and its `parabolas` in kT; `periods` (n,)."""

    values: Sequence[Floats]
    parabolas: Sequence[Parabola]
    periods: Floats

    @property
    def counts(self) -> Ints:
        return np.array([len(values) for values in self.values])

    def shares(self, free: Floats, values: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """In chunks of the frames `values`: their rows, each window's share (rows, K), and their log weights."""
        centres, kappas, slopes = (np.array(field) for field in list(zip(*self.parabolas, strict=True))[1:])
        constants, size = free + np.log(self.counts), max(_CHUNK // len(free), 1)
        for start in range(0, len(values), size):
            rows = slice(start, start + size)
            exponents = np.tile(constants, (len(values[rows]), 1))
            for n, period in enumerate(self.periods):
                offsets = values[rows, n, None] - centres[:, n]
                if period:
                    offsets -= period * np.rint(offsets / period)
                exponents -= offsets * (kappas[:, n] / 2 * offsets + slopes[:, n])
            largest = exponents.max(axis=1, keepdims=True)
            exponents -= largest
            shares = np.exp(np.maximum(exponents, -150.0, out=exponents), out=exponents)  # subnormal numbers are slow
            totals = shares.sum(axis=1, keepdims=True)
            shares /= totals
            yield rows, shares, -(largest + np.log(totals))[:, 0]


class Solution(NamedTuple):
    """free: (K,) in kT, the first zero. log_weights: for each window's frames.

    overlaps: (K, K), the sum over all frames of the product of two windows' shares.
    """

    free: Floats
    log_weights: list[Floats]
    overlaps: Floats

    @property
    def hessian(self) -> Floats:
        return np.diag(self.overlaps.sum(axis=1)) - self.overlaps


def solve(windows: Windows) -> Solution:
    coarse = windows._replace(values=[values[:: -(-len(values) // _COARSE)] for values in windows.values])
    start = _newton(coarse, np.zeros(len(windows.values)))
    return start if (coarse.counts == windows.counts).all() else _newton(windows, start.free)


def newton_step(hessian: Floats, gradients: Floats) -> Floats:
    """The change (..., K) of the free energies, the first held fixed, for gradients (..., K)."""
    inner = hessian[1:, 1:] + _RIDGE * np.eye(len(hessian) - 1)  # windows that never meet leave it singular
    return np.insert(-np.linalg.solve(inner, gradients[..., 1:].T).T, 0, 0.0, axis=-1)


def _newton(windows: Windows, free: Floats) -> Solution:
    """Minimises a convex function whose gradient is each window's total share less its count of frames."""
    counts = windows.counts
    current, value = _evaluate(windows, free)
    for _ in range(_MOST_STEPS):
        totals = current.overlaps.sum(axis=1)
        step = newton_step(current.hessian, totals - counts)
        if np.abs(step).max() < _TOLERANCE or np.abs(totals / counts - 1).max() < 1e-12:
            return current
        step *= min(1.0, 20 / np.abs(step).max())
        for _ in range(30):
            trial, trial_value = _evaluate(windows, current.free + step)
            if trial_value <= value + 1e-12 * abs(value):
                break
            step /= 2
        current, value = trial, trial_value
    raise PcavarsError("the windows' free energies did not converge. Their ranges hardly overlap: add windows between")


def _evaluate(windows: Windows, free: Floats) -> tuple[Solution, float]:
    overlaps = np.zeros((len(free), len(free)))
    log_weights: list[Floats] = []
    for values in windows.values:
        log_weights.append(np.empty(len(values)))
        for rows, shares, logs in windows.shares(free, values):
            overlaps += shares.T @ shares
            log_weights[-1][rows] = logs
    value = -sum(logs.sum() for logs in log_weights) - windows.counts @ free
    return Solution(free, log_weights, overlaps), float(value)
