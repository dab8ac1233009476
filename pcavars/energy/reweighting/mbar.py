"""MBAR for runs with static biases, by Newton's method on chunks of frames. Memory does not grow with K x N."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from pcavars.energy.records.potentials import Frames, Potential
from pcavars.energy.runs.run import BiasedRun
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

_CHUNK = 1 << 18  # numbers: frames times windows
_COARSE = 1000  # frames of a window, for the first solution
_TOLERANCE = 1e-6  # kT, of the step that is left
_MOST_STEPS = 200
_RIDGE = 1e-10


class SampledWindow(NamedTuple):
    """A run's `frames`, and the `potentials` under which it sampled them; none for an unbiased run.

    masses: (T,) with the mean one, where the frames are a weighted sample, as under a further bias of the run's own.
    """

    frames: Frames
    potentials: Sequence[Potential]
    thermal_energy: float
    masses: Floats | None = None

    @classmethod
    def of(cls, run: BiasedRun, masses: Floats | None = None) -> "SampledWindow":
        potentials = [bias.potential for bias in run.weighed if bias.potential]
        return cls(run.frames, potentials, run.thermostat.thermal_energy, masses)

    def reduced(self, frames: Frames) -> Floats:
        """Its bias in kT, on any run's frames."""
        energies = [potential.energy(frames) for potential in self.potentials] or [np.zeros(len(frames))]
        return sum(energies[1:], energies[0]) * (1 / self.thermal_energy)

    def thinned(self, most: int) -> "SampledWindow":
        every = slice(None, None, -(-len(self.frames) // most))
        masses = None if self.masses is None else self.masses[every] / self.masses[every].mean()
        return self._replace(frames=self.frames.part(every), masses=masses)


class Windows(tuple[SampledWindow, ...]):
    @classmethod
    def of(cls, runs: Sequence[BiasedRun], masses: Sequence[Floats] | None) -> "Windows":
        return cls(SampledWindow.of(run, None if masses is None else masses[n]) for n, run in enumerate(runs))

    @property
    def counts(self) -> Ints:
        return np.array([len(window.frames) for window in self])

    def shares(self, free: Floats, frames: Frames) -> Iterator[tuple[slice, Floats, Floats]]:
        """In chunks of these frames: their places, each window's share (rows, K), and their log weights."""
        constants, size = free + np.log(self.counts), max(_CHUNK // len(free), 2048)
        for start in range(0, len(frames), size):
            rows = slice(start, start + size)
            chunk = frames.part(rows)
            exponents = np.empty((len(self), len(chunk)))
            for window, constant, exponent in zip(self, constants, exponents, strict=True):
                np.subtract(constant, window.reduced(chunk), out=exponent)
            largest = exponents.max(axis=0)
            if not np.isfinite(largest).all():
                raise PcavarsError(f"{frames.table.file}: a restrained CV is NaN or infinite. Cut the file before it")
            exponents -= largest
            shares = np.exp(np.maximum(exponents, -150.0, out=exponents), out=exponents)  # subnormal numbers are slow
            totals = shares.sum(axis=0)
            shares *= 1 / totals
            yield rows, shares.T, -(largest + np.log(totals))


class Solution(NamedTuple):
    """free: (K,) in kT, the first zero. log_weights: for each window's frames, without their masses.

    overlaps: (K, K), the sum over all frames of the product of two windows' shares.
    claims: (K, K), the sum over one window's frames of another's share. At equilibrium it equals the overlaps.
    """

    free: Floats
    log_weights: list[Floats]
    overlaps: Floats
    claims: Floats

    @property
    def hessian(self) -> Floats:
        return np.diag(self.overlaps.sum(axis=1)) - self.overlaps


def solve(windows: Windows) -> Solution:
    coarse = Windows(window.thinned(_COARSE) for window in windows)
    with threadpool_limits(1, "blas"):  # the products are small, and threads that wait for each other cost more
        start = _newton(coarse, np.zeros(len(windows)))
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
    raise PcavarsError(
        "the windows' free energies did not converge. Their ranges hardly overlap: add windows between them"
    )


def _evaluate(windows: Windows, free: Floats) -> tuple[Solution, float]:
    (overlaps, claims), value = np.zeros((2, len(free), len(free))), -float(windows.counts @ free)
    log_weights: list[Floats] = []
    for n, window in enumerate(windows):
        log_weights.append(np.empty(len(window.frames)))
        for rows, shares, logs in windows.shares(free, window.frames):
            masses = np.ones(len(logs)) if window.masses is None else window.masses[rows]
            overlaps += (shares if window.masses is None else shares * masses[:, None]).T @ shares
            claims[n] += masses @ shares
            value -= float(masses @ logs)
            log_weights[-1][rows] = logs
    return Solution(free, log_weights, overlaps, claims), value
