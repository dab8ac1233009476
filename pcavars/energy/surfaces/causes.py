"""Causes of a wrong free energy that a longer run would not cure. The verdict names them in place of that advice."""

from collections.abc import Iterator, Sequence

import numpy as np

from pcavars.energy.reweighting.weighted import WeightedFrames, periods_of
from pcavars.energy.surfaces.verdict import FEWEST_TRANSITIONS
from pcavars.geometry.circular import nearest, periodic_mean
from pcavars.support.aliases import Floats, Ints

_FEWEST_WINDOWS = 4
_FRAMES_FOR_SPREAD = 2000  # of each run
_NARROW = 0.35  # a window's spread, as a share of that of all frames
_GAIN = 5  # of the effective sample size without one bias
_DEEPEST = 10  # frames
_AT_THE_EDGE = 0.05  # the share of a state's weight that those frames may carry


def describe_stopped_runs(stops: Sequence[str], transitions: Ints) -> Iterator[str]:
    """Yield a sentence on the first of the actions `stops`, which may have stopped a run at a basin.

    `transitions` has the number that each run made. If one made many all the same, nothing is yielded.
    """
    if stops and transitions.max(initial=0) < FEWEST_TRANSITIONS:
        yield (
            f"{stops[0]} stops a run as soon as it reaches a basin. Such runs give rates, but are not at equilibrium, "
            "so their weights say nothing of the states. For a free energy, run without it or with NOSTOP."
        )


def describe_bare_windows(frames: WeightedFrames, names: Sequence[str]) -> Iterator[str]:
    """Yield a sentence if runs without any known bias look like umbrella windows along one of the CVs `names`."""
    if len(frames.weighing.runs) < _FEWEST_WINDOWS or not frames.weighing.is_bare:
        return
    for name in names:
        if _stand_in_a_row(frames, name):
            yield (
                f"Each run keeps to a narrow range of {name} of its own, as umbrella windows do, but no file shows a "
                "restraint. Name each window's input with --input, or give WHAM's metadata file in place of the "
                "tables. If the runs were unbiased, this surface only shows where they began."
            )
            return


def _stand_in_a_row(frames: WeightedFrames, name: str) -> bool:
    """Return whether each run keeps to a narrow range of the CV `name`, and those ranges lie at many places."""
    period = periods_of(frames, [name])
    columns = [series.values[name][:: len(series.rows) // _FRAMES_FOR_SPREAD + 1, None] for series in frames.series]
    width = np.median([_spread(column, period) for column in columns])
    middles = np.sort([periodic_mean(column, period)[0] for column in columns])
    places = np.unique(np.rint((middles - middles[0]) / max(width, 1e-300)))
    is_narrow = width < _NARROW * _spread(np.concatenate(columns), period)
    return bool(is_narrow) and len(places) >= max(len(frames.weighing.runs) / 4, _FEWEST_WINDOWS)


def describe_cutting_walls(frames: WeightedFrames, labels: Sequence[Ints], names: Sequence[str]) -> Iterator[str]:
    """Yield a sentence for each wall or restraint at whose edge a state has not ended.

    The frames that went deepest into a wall weigh next to nothing, if the free energy rises there by itself.
    `labels` has, for each series, the number of each frame's state among the `names`.
    """
    for wall, energies in _confining_energies(frames):
        weights = frames.weights
        states = np.concatenate(labels)
        for number, name in enumerate(names):
            rows = np.flatnonzero(states == number)
            deepest = rows[np.argsort(energies[rows])[-_DEEPEST:]]
            if len(rows) < _DEEPEST * _GAIN or energies[deepest].min() < 1:
                continue
            share = weights[deepest].sum() / max(weights[rows].sum(), 1e-300)
            if share > max(_AT_THE_EDGE, _GAIN * _DEEPEST / len(rows)):
                yield (
                    f"The run leans on {wall}: the {_DEEPEST} frames that went deepest into it carry {share:.0%} of "
                    f"{name}, so that state goes on where no frame is. {_wall_cure(wall)}"
                )
                break


def describe_heavy_walls(frames: WeightedFrames) -> Iterator[str]:
    """Yield a sentence for each wall or restraint whose removal alone puts nearly all the weight on a few frames."""
    for wall, energies in _confining_energies(frames):
        logs = np.log(np.maximum(frames.weights, 1e-300)) - energies
        if_reweighted = _effective_size(frames.weights)
        if_kept = _effective_size(np.exp(logs - logs.max()))
        if if_kept > _GAIN * if_reweighted:
            yield (
                f"The run leans on {wall}, and reweighting that away lowers the effective sample size from "
                f"{if_kept:,.0f} to {if_reweighted:,.0f}. {_wall_cure(wall)}"
            )


def _confining_energies(frames: WeightedFrames) -> Iterator[tuple[str, Floats]]:
    """Yield the name of each wall or restraint that is reweighted, with its energy (T,) in kT on all frames."""
    runs = frames.weighing.runs
    for name in runs[0].confinements:
        yield name, np.concatenate([runs[series.run].confining_energy(name, series.rows) for series in frames.series])


def _wall_cure(wall: str) -> str:
    """Say what to do about a run that leans on the wall or restraint with this name."""
    return f"Pass --keep {wall} for the free energy with it in place; or run again with it further out, or in windows."


def _spread(values: Floats, period: Floats) -> float:
    """Return the standard deviation of one CV's values (T, 1), taken around the circle unless its `period` is zero."""
    return float(nearest(values - periodic_mean(values, period), period).std())


def _effective_size(weights: Floats) -> float:
    """Return Kish's effective sample size of weights in any scale."""
    return float(weights.sum() ** 2 / (weights @ weights))
