"""Causes of a wrong free energy that a longer run would not cure. The verdict names them in place of that advice."""

from collections.abc import Iterator, Sequence
from itertools import count, takewhile

import numpy as np

from pcavars.energy.records.description import Description
from pcavars.energy.surfaces.sampled import Sampled
from pcavars.energy.surfaces.verdict import FEWEST_TRANSITIONS
from pcavars.geometry.circular import middle, nearest
from pcavars.io.formats.language.action import Action
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.support.aliases import Floats, Ints

_FEWEST_WINDOWS = 4
_NARROW = 0.35  # a window's spread, as a share of that of all frames
_GAIN = 5  # of the effective sample size without one bias
_DEEPEST, _AT_THE_EDGE = 10, 0.05  # frames, and the share of a state's weight that they may carry


def of_stopped_runs(runs: Sequence[tuple[Description | None, Colvar]], transitions: Ints) -> Iterator[str]:
    """Name a COMMITTOR that may have ended one of these runs, unless some run went back and forth all the same.

    Each run is its input and its table. `transitions` has each run's count.
    """
    if transitions.max(initial=0) >= FEWEST_TRANSITIONS:
        return
    for description, table in runs:
        for action in description.named("COMMITTOR") if description else ():
            if not action.has("NOSTOP") and _may_have_stopped(action, table):
                yield (
                    f"{action.title} stops a run as soon as it reaches a basin. Such runs give rates, but are not at "
                    "equilibrium, so their weights say nothing of the states. For a free energy, run without it or "
                    "with NOSTOP."
                )
                return


def _may_have_stopped(committor: Action, table: Colvar) -> bool:
    """Whether the table ends within two long steps of a basin, or does not show where it ends."""
    if not committor.has("BASIN_LL1") or not set(committor.arguments) <= set(table.names):
        return True
    values = table.values[-10_000:, table.slots(committor.arguments)]
    reach = 2 * np.quantile(np.abs(np.diff(values, axis=0)), 0.99, axis=0)
    for number in takewhile(lambda number: committor.has(f"BASIN_LL{number}"), count(1)):
        lows, highs = (committor.numbers(f"BASIN_{end}{number}") for end in ("LL", "UL"))
        if ((values[-1] > lows - reach) & (values[-1] < highs + reach)).all():
            return True
    return False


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


def of_cutting_walls(sampled: Sampled, labels: Sequence[Ints], names: Sequence[str]) -> Iterator[str]:
    """Name a wall or a restraint at whose edge a state has not ended. `labels` has each series' states, by `names`.

    The frames that went deepest into a wall weigh next to nothing, if the free energy rises there by itself.
    """
    weights, states = np.concatenate([series.weights for series in sampled.series]), np.concatenate(labels)
    for handle, energies in _confining_energies(sampled):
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


def of_heavy_walls(sampled: Sampled) -> Iterator[str]:
    """Name a wall or a restraint whose removal alone puts nearly all the weight on a few frames."""
    weights = np.concatenate([series.weights for series in sampled.series])
    for handle, energies in _confining_energies(sampled):
        logs = np.log(np.maximum(weights, 1e-300)) - energies
        with_it, without = _effective_size(weights), _effective_size(np.exp(logs - logs.max()))
        if without > _GAIN * with_it:
            yield (
                f"The run leans on {handle}, and reweighting that away lowers the effective sample size from "
                f"{without:,.0f} to {with_it:,.0f}. {_wall_cure(handle)}"
            )


def _confining_energies(sampled: Sampled) -> Iterator[tuple[str, Floats]]:
    """Yield the name of each wall or restraint that is reweighted, with its energy (T,) in kT on all frames."""
    runs = sampled.weighing.runs
    for handle in dict.fromkeys(bias.action.handle for bias in runs[0].weighed if bias.confines):
        reduced = []
        for series in sampled.series:
            run = runs[series.run]
            energies = [bias.energy for bias in run.weighed if bias.action.handle == handle and bias.energy is not None]
            total = sum((energy[series.rows] for energy in energies), np.zeros(len(series.rows)))
            reduced.append(total / run.thermostat.thermal_energy)
        yield handle, np.concatenate(reduced)


def _wall_cure(handle: str) -> str:
    return (
        f"Pass --keep {handle} for the free energy with it in place; or run again with it further out, or in windows."
    )


def _spread(values: Floats, period: Floats) -> float:
    return float(nearest(values - middle(values, period), period).std())


def _effective_size(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))
