"""Causes of a wrong free energy that a longer run would not cure. The verdict names them in place of that advice."""

from collections.abc import Iterator, Sequence

import numpy as np

from pcavars.energy.reweighting.weighted import WeightedFrames
from pcavars.energy.surfaces.verdict import FEWEST_TRANSITIONS
from pcavars.geometry.circular import middle, nearest
from pcavars.support.aliases import Floats, Ints

_FEWEST_WINDOWS = 4
_NARROW = 0.35  # a window's spread, as a share of that of all frames
_GAIN = 5  # of the effective sample size without one bias
_DEEPEST, _AT_THE_EDGE = 10, 0.05  # frames, and the share of a state's weight that they may carry


def of_stopped_runs(stops: Sequence[str], transitions: Ints) -> Iterator[str]:
    """Name the first action that may have stopped a run, unless some run made many `transitions` all the same."""
    if stops and transitions.max(initial=0) < FEWEST_TRANSITIONS:
        yield (
            f"{stops[0]} stops a run as soon as it reaches a basin. Such runs give rates, but are not at equilibrium, "
            "so their weights say nothing of the states. For a free energy, run without it or with NOSTOP."
        )


def of_bare_windows(sampled: WeightedFrames, names: Sequence[str]) -> Iterator[str]:
    """Name runs without any known bias that stand in a row along a CV, each in a narrow range."""
    runs = sampled.files
    if len(runs) < _FEWEST_WINDOWS or not sampled.is_bare:
        return
    for name in names:
        period = sampled.periods([name])
        columns = [series.values[name][:: len(series.rows) // 2000 + 1, None] for series in sampled.series]
        width = np.median([_spread(column, period) for column in columns])
        middles = np.sort([middle(column, period)[0] for column in columns])
        levels = np.unique(np.rint((middles - middles[0]) / max(width, 1e-300)))
        if width < _NARROW * _spread(np.concatenate(columns), period) and len(levels) >= max(
            len(runs) / 4, _FEWEST_WINDOWS
        ):
            yield (
                f"Each run keeps to a narrow range of {name} of its own, as umbrella windows do, but no file shows a "
                "restraint. Name each window's input with --input, or give WHAM's metadata file in place of the "
                "tables. If the runs were unbiased, this surface only shows where they began."
            )
            return


def of_cutting_walls(sampled: WeightedFrames, labels: Sequence[Ints], names: Sequence[str]) -> Iterator[str]:
    """Name a wall or a restraint at whose edge a state has not ended. `labels` has each series' states, by `names`.

    The frames that went deepest into a wall weigh next to nothing, if the free energy rises there by itself.
    """
    weights, states = sampled.weights, np.concatenate(labels)
    for handle, energies in sampled.confining_energies():
        for number, name in enumerate(names):
            rows = np.flatnonzero(states == number)
            deepest = rows[np.argsort(energies[rows])[-_DEEPEST:]]
            if len(rows) < _DEEPEST * _GAIN or energies[deepest].min() < 1:
                continue
            share = weights[deepest].sum() / max(weights[rows].sum(), 1e-300)
            if share > max(_AT_THE_EDGE, _GAIN * _DEEPEST / len(rows)):
                yield (
                    f"The run leans on {handle}: the {_DEEPEST} frames that went deepest into it carry {share:.0%} of "
                    f"{name}, so that state goes on where no frame is. {_wall_cure(handle)}"
                )
                break


def of_heavy_walls(sampled: WeightedFrames) -> Iterator[str]:
    """Name a wall or a restraint whose removal alone puts nearly all the weight on a few frames."""
    weights = sampled.weights
    for handle, energies in sampled.confining_energies():
        logs = np.log(np.maximum(weights, 1e-300)) - energies
        with_it, without = _effective_size(weights), _effective_size(np.exp(logs - logs.max()))
        if without > _GAIN * with_it:
            yield (
                f"The run leans on {handle}, and reweighting that away lowers the effective sample size from "
                f"{without:,.0f} to {with_it:,.0f}. {_wall_cure(handle)}"
            )


def _wall_cure(handle: str) -> str:
    return (
        f"Pass --keep {handle} for the free energy with it in place; or run again with it further out, or in windows."
    )


def _spread(values: Floats, period: Floats) -> float:
    return float(nearest(values - middle(values, period), period).std())


def _effective_size(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))
