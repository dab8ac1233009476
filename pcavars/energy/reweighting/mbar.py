"""MBAR for runs with static biases, by Newton's method on chunks of frames. Memory does not grow with K x N.

K is the number of windows. A window's *share* of a frame is the probability that the frame was drawn in that window.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from pcavars.energy.records.potentials import Frames, Potential
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

_CHUNK = 1 << 18  # numbers: frames times windows
_FEWEST_IN_A_CHUNK = 2048  # frames
_COARSE = 1000  # frames of a window, for the first solution
_TOLERANCE = 1e-6  # kT, of the step that is left
_ROUNDING = 1e-12  # relative
_MOST_STEPS = 200
_LONGEST_STEP = 20  # kT
_MOST_HALVINGS = 30  # of one step
_RIDGE = 1e-10  # windows that never meet leave the Hessian singular
_LOWEST_EXPONENT = -150.0  # subnormal numbers are slow


class SampledWindow(NamedTuple):
    """One run as a window of MBAR.

    Attributes:
        frames: Its T frames.
        potentials: The static biases under which it sampled them; none for an unbiased run.
        thermal_energy: kT, in the unit of the potentials.
        masses: (T,) with the mean one, where the frames are a weighted sample, as under a further bias of the run's
            own; else None.
    """

    frames: Frames
    potentials: Sequence[Potential]
    thermal_energy: float
    masses: Floats | None = None

    def reduced_bias(self, frames: Frames) -> Floats:
        """Return this window's bias energy in kT on each of these frames, which may be another run's."""
        if not self.potentials:
            return np.zeros(len(frames))
        first, *others = [potential.energy(frames) for potential in self.potentials]
        return sum(others, first) * (1 / self.thermal_energy)

    def thinned(self, most: int) -> "SampledWindow":
        """Return this window with at most `most` of its frames, evenly spaced."""
        every = slice(None, None, stride_for(len(self.frames), most))
        masses = None
        if self.masses is not None:
            masses = self.masses[every] / self.masses[every].mean()
        return self._replace(frames=self.frames.part(every), masses=masses)


class Windows(tuple[SampledWindow, ...]):
    """The K windows that MBAR combines."""

    @property
    def counts(self) -> Ints:
        """The number of frames of each window, shape (K,)."""
        return np.array([len(window.frames) for window in self])

    def shares(self, free: Floats, frames: Frames) -> Iterator[tuple[slice, Floats, Floats]]:
        """Evaluate MBAR on some frames in chunks, given the windows' free energies `free` (K,) in kT.

        Yields:
            The chunk's n places among the frames; the probability (n, K) that each frame was drawn in each window;
            and the frames' unbiased log weights (n,).
        """
        constants = free + np.log(self.counts)
        size = max(_CHUNK // len(free), _FEWEST_IN_A_CHUNK)
        for start in range(0, len(frames), size):
            rows = slice(start, start + size)
            chunk = frames.part(rows)
            exponents = np.empty((len(self), len(chunk)))
            for window, constant, exponent in zip(self, constants, exponents, strict=True):
                np.subtract(constant, window.reduced_bias(chunk), out=exponent)
            largest = exponents.max(axis=0)
            if not np.isfinite(largest).all():
                raise PcavarsError(f"{frames.table.file}: a restrained CV is NaN or infinite. Cut the file before it")
            exponents -= largest
            np.maximum(exponents, _LOWEST_EXPONENT, out=exponents)
            shares = np.exp(exponents, out=exponents)
            totals = shares.sum(axis=0)
            shares *= 1 / totals
            yield rows, shares.T, -(largest + np.log(totals))


class Solution(NamedTuple):
    """The state of MBAR at some free energies of the windows.

    Attributes:
        windows: The K windows.
        free: (K,) their free energies in kT, the first zero.
        overlaps: (K, K) the sum over all frames of the product of two windows' shares.
        claims: (K, K) the sum over one window's frames of another's share. At equilibrium it equals the overlaps.
    """

    windows: Windows
    free: Floats
    overlaps: Floats
    claims: Floats

    @property
    def hessian(self) -> Floats:
        """The second derivatives (K, K) of the function that MBAR minimises, by the windows' free energies."""
        return np.diag(self.overlaps.sum(axis=1)) - self.overlaps

    @property
    def overlap_matrix(self) -> Floats:
        """The probability (K, K) that a frame of one window would be taken for another's."""
        return self.overlaps / self.windows.counts[:, None]


def stride_for(count: int, most: int) -> int:
    """Return the smallest stride that leaves at most `most` of `count` rows."""
    return -(-count // most)


def solve(windows: Windows) -> tuple[Solution, list[Floats]]:
    """Solve the MBAR equations, first on a few frames and then on all.

    Returns:
        The solution; and for each window the unbiased log weights of its frames, without their masses.
    """
    coarse = Windows(window.thinned(_COARSE) for window in windows)
    with threadpool_limits(1, "blas"):  # the products are small, and threads that wait for each other cost more
        solution, log_weights = _minimise(coarse, np.zeros(len(windows)))
        if (coarse.counts == windows.counts).all():
            return solution._replace(windows=windows), log_weights
        return _minimise(windows, solution.free)


def newton_step(hessian: Floats, gradients: Floats) -> Floats:
    """Return Newton's change (..., K) of the windows' free energies for gradients (..., K), the first held fixed."""
    inner = hessian[1:, 1:] + _RIDGE * np.eye(len(hessian) - 1)
    steps = -np.linalg.solve(inner, gradients[..., 1:].T).T
    return np.insert(steps, 0, 0.0, axis=-1)


def _minimise(windows: Windows, free: Floats) -> tuple[Solution, list[Floats]]:
    """Find MBAR's solution and each window's log weights by Newton's method, from the free energies `free` (K,).

    The objective is a convex function whose gradient is each window's total share less its count of frames.
    """
    counts = windows.counts
    current, log_weights, objective = _evaluate(windows, free)
    for _ in range(_MOST_STEPS):
        totals = current.overlaps.sum(axis=1)
        step = newton_step(current.hessian, totals - counts)
        if np.abs(step).max() < _TOLERANCE or np.abs(totals / counts - 1).max() < _ROUNDING:
            return current, log_weights
        step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
        for _ in range(_MOST_HALVINGS):
            trial, log_weights, trial_objective = _evaluate(windows, current.free + step)
            if trial_objective <= objective + _ROUNDING * abs(objective):
                break
            step /= 2
        current = trial
        objective = trial_objective
    raise PcavarsError(
        "the windows' free energies did not converge. Their ranges hardly overlap: add windows between them"
    )


def _evaluate(windows: Windows, free: Floats) -> tuple[Solution, list[Floats], float]:
    """Return MBAR's sums, each window's log weights, and the objective, at the free energies `free` (K,) in kT."""
    overlaps = np.zeros((len(free), len(free)))
    claims = np.zeros_like(overlaps)
    objective = -float(windows.counts @ free)
    log_weights: list[Floats] = []
    for number, window in enumerate(windows):
        log_weights.append(np.empty(len(window.frames)))
        for rows, shares, logs in windows.shares(free, window.frames):
            if window.masses is None:
                masses: Floats = np.ones(len(logs))
                overlaps += shares.T @ shares
            else:
                masses = window.masses[rows]
                overlaps += (shares * masses[:, None]).T @ shares
            claims[number] += masses @ shares
            objective -= float(masses @ logs)
            log_weights[number][rows] = logs
    return Solution(windows, free, overlaps, claims), log_weights, objective
