"""The weights of the frames of several runs, on one scale: the one place that decides how runs combine."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pcavars.sampling import mbar, shapes
from pcavars.sampling.run_bias import RunBias, Term
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing

_COMBINATIONS = {
    "pooled": "pooled, as they share one bias",
    "independent": "each normalised on its own, as independent repeats",
    "windows": "combined by MBAR, as windows",
}


@dataclass(frozen=True, eq=False)
class Weighing:
    """For each of the `runs`, the `log_weights` of its `rows`.

    groups: the runs that share a bias, and so a normalisation. windows and solution: of MBAR, where it was used.
    """

    runs: Sequence[RunBias]
    rows: Sequence[Ints]
    log_weights: list[Floats]
    combination: Literal["pooled", "independent", "windows"]
    groups: list[list[int]]
    windows: mbar.Windows | None = None
    solution: mbar.Solution | None = None

    @property
    def rule(self) -> str:
        rules = listing(dict.fromkeys(run.rule for run in self.runs), 2)
        if not self.runs[0].terms:
            return "equal, as there is no bias column"
        several = f"; {len(self.runs)} runs, {_COMBINATIONS[self.combination]}" if len(self.runs) > 1 else ""
        return f"exp(V / kT) at {self.runs[0].request.temperature:g} K, with V = {rules}{several}"


def weigh(runs: Sequence[RunBias], rows: Sequence[Ints], are_walkers: bool = False) -> Weighing:
    """`are_walkers` is the user's word that the runs share one bias."""
    if len({bool(run.terms) for run in runs}) > 1:
        bare = next(run.table for run in runs if not run.terms)
        raise PcavarsError(
            f"{bare.file} has no bias column among {listing(bare.names, 20)}, unlike the other files. Name it with "
            "--bias-column, or leave the file out"
        )
    everyone = [list(range(len(runs)))]
    if not are_walkers and _are_windows(runs):
        return _as_windows(runs, rows)
    log_weights = [run.total(used) for run, used in zip(runs, rows, strict=True)]
    groups = everyone if are_walkers or len(runs) == 1 else _groups(runs, rows)
    if len(groups) == 1:
        return Weighing(runs, rows, log_weights, "pooled", everyone)
    for group in groups:  # each counts by its length
        joined = np.concatenate([log_weights[n] for n in group])
        level = joined.max() + np.log(np.exp(joined - joined.max()).mean())
        for n in group:
            log_weights[n] = log_weights[n] - level
    return Weighing(runs, rows, log_weights, "independent", groups)


def _restraints(run: RunBias) -> list[Term]:
    return [term for term in run.terms if term.parabola is not None]


def _are_windows(runs: Sequence[RunBias]) -> bool:
    first, *others = [[term.parabola for term in _restraints(run) if term.parabola] for run in runs]
    return any(len(own) != len(first) or not all(map(shapes.Parabola.is_like, own, first)) for own in others)


def _groups(runs: Sequence[RunBias], rows: Sequence[Ints]) -> list[list[int]]:
    if any(run.is_adaptive for run in runs):
        groups: dict[object, list[int]] = {}
        for n, run in enumerate(runs):
            marks = [term.sharing for term in run.terms if term.sharing is not None]
            groups.setdefault(marks[0] if marks else n, []).append(n)
        return list(groups.values())
    # Equal restraints are settled, and walls that are seldom touched are taken to be the same.
    others = [
        [term for term in run.terms if term.parabola is None and (term.applied != 0).mean() > 0.5] for run in runs
    ]
    biases = [run.total(np.arange(len(run.table.values)), terms) for run, terms in zip(runs, others, strict=True)]
    if not any(others) or shapes.is_one_curve([run.table for run in runs], list(rows), biases):
        return [list(range(len(runs)))]
    for run, bias, used in zip(runs, biases, rows, strict=True):
        if 0 <= bias[used].min() < 0.1 * bias[used].mean():
            raise _unknown_restraint(run)
    return [[n] for n in range(len(runs))]


def _as_windows(runs: Sequence[RunBias], rows: Sequence[Ints]) -> Weighing:
    for run in runs:
        if run.is_adaptive:
            raise PcavarsError(
                f"{run.table.file} has a window's restraint and a growing bias. Such windows cannot be combined here"
            )
        if not _restraints(run):
            raise _unknown_restraint(run)
    parabolas = [[term.parabola for term in _restraints(run) if term.parabola] for run in runs]
    names = tuple(dict.fromkeys(name for own in parabolas for parabola in own for name in parabola.names))
    values = [run.table.values[used[:, None], run.table.slots(names)] for run, used in zip(runs, rows, strict=True)]
    for run, array in zip(runs, values, strict=True):
        if not np.isfinite(array).all():
            raise PcavarsError(
                f"{run.table.file}: {listing(names)} has a value that is NaN or infinite. Cut the file before it"
            )
    summed = [_summed(own, names, run.thermal_energy) for own, run in zip(parabolas, runs, strict=True)]
    windows = mbar.Windows(values, summed, runs[0].table.periods[runs[0].table.slots(names)])
    solution = mbar.solve(windows)
    # Walls are taken to be the same in all windows, and so come off afterwards.
    walls = [
        run.total(used, [term for term in run.terms if term.parabola is None])
        for run, used in zip(runs, rows, strict=True)
    ]
    log_weights: list[Floats] = [logs + wall for logs, wall in zip(solution.log_weights, walls, strict=True)]
    return Weighing(runs, rows, log_weights, "windows", [list(range(len(runs)))], windows, solution)


def _summed(parabolas: list[shapes.Parabola], names: tuple[str, ...], thermal_energy: float) -> shapes.Parabola:
    """One parabola in all the names, in kT. It differs from their sum by a constant, which MBAR absorbs."""
    kappas, pulls, slopes = np.zeros((3, len(names)))
    for parabola in parabolas:
        slots = [names.index(name) for name in parabola.names]
        kappas[slots] += parabola.kappas
        pulls[slots] += parabola.kappas * parabola.centres
        slopes[slots] += parabola.slopes
    centres = pulls / np.where(kappas != 0, kappas, 1)
    return shapes.Parabola(names, centres, kappas / thermal_energy, slopes / thermal_energy)


def _unknown_restraint(run: RunBias) -> PcavarsError:
    return PcavarsError(
        f"the runs have different biases, as umbrella windows do, but that of {run.table.file} is no parabola in its "
        "columns, so its centre is unknown. Print the restrained variable, with enough digits; if the restraint "
        "moved at first, skip that with --start; if all runs share one bias, pass --walkers"
    )
