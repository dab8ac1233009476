"""Causes of a wrong free energy that a longer run would not cure. The verdict names them in place of that advice."""

from collections.abc import Iterator, Sequence

import numpy as np

from pcavars.bias.description import Action, Description
from pcavars.fes.sampled import Sampled
from pcavars.fes.verdict import FEWEST_TRANSITIONS
from pcavars.geometry.circular import middle, nearest
from pcavars.support.aliases import Floats, Ints

_FEWEST_WINDOWS = 4
_NARROW = 0.35  # a window's spread, as a share of that of all frames
_GAIN = 5  # of the effective sample size without one bias


def stopping_actions(descriptions: Sequence[Description | None]) -> list[Action]:
    """List the COMMITTOR actions that end a run."""
    actions = [action for description in descriptions if description for action in description.named("COMMITTOR")]
    return [action for action in actions if not action.has("NOSTOP")]


def of_stopped_runs(descriptions: Sequence[Description | None], transitions: Ints) -> Iterator[str]:
    """Name a COMMITTOR, unless some run went back and forth all the same. `transitions` has each run's count."""
    stopping = stopping_actions(descriptions)
    if stopping and transitions.max(initial=0) < FEWEST_TRANSITIONS:
        yield (
            f"{stopping[0].title} stops a run as soon as it reaches a basin. Such runs give rates, but are not at "
            "equilibrium, so their weights say nothing of the states. For a free energy, run without it or with NOSTOP."
        )


def of_bare_windows(sampled: Sampled, names: Sequence[str]) -> Iterator[str]:
    """Name runs without any known bias that stand in a row along a CV, each in a narrow range."""
    runs = sampled.weighing.runs
    if len(runs) < _FEWEST_WINDOWS or any(run.biases or run.description for run in runs):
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


def of_heavy_walls(sampled: Sampled) -> Iterator[str]:
    """Name a wall or a restraint whose removal alone puts nearly all the weight on a few frames."""
    runs = sampled.weighing.runs
    weights = np.concatenate([series.weights for series in sampled.series])
    for handle in dict.fromkeys(bias.action.handle for bias in runs[0].weighed if bias.confines):
        reduced = []
        for series in sampled.series:
            run = runs[series.run]
            energies = [bias.energy for bias in run.weighed if bias.action.handle == handle and bias.energy is not None]
            total = sum((energy[series.rows] for energy in energies), np.zeros(len(series.rows)))
            reduced.append(total / run.thermostat.thermal_energy)
        logs = np.log(np.maximum(weights, 1e-300)) - np.concatenate(reduced)
        with_it, without = _effective_size(weights), _effective_size(np.exp(logs - logs.max()))
        if without > _GAIN * with_it:
            yield (
                f"The run leans on {handle}, and reweighting that away lowers the effective sample size from "
                f"{without:,.0f} to {with_it:,.0f}. No run shows what lies far beyond it. Pass --keep {handle} for the "
                "free energy with it in place; or run again with it further out, or with more windows."
            )


def _spread(values: Floats, period: Floats) -> float:
    return float(nearest(values - middle(values, period), period).std())


def _effective_size(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))
