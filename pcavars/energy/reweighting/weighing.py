"""The weights of the frames of several runs, on one scale: the one place that decides how runs combine."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from pcavars.energy.biases.kind import Bias, HillHistory
from pcavars.energy.records.scene import ReweightingRequest
from pcavars.energy.records.thermostat import require_one_setting
from pcavars.energy.reweighting import mbar
from pcavars.energy.reweighting.groups import require_one_system, sharing_groups
from pcavars.energy.reweighting.metadynamics import rebuilt_weights
from pcavars.energy.runs.run import BiasedRun
from pcavars.io.timeline import as_index
from pcavars.support.aliases import Floats
from pcavars.support.errors import listing

_COMBINATIONS = {
    "pooled": "pooled, as they share one bias",
    "independent": "each normalised on its own, as independent repeats",
    "windows": "combined by MBAR, as windows",
}
_PROBED = 400  # frames of each run, on which the runs' static biases are compared
_SAME_ENERGY, _SAME_SHARE = 0.1, 0.02  # biases differ if they do by so many kT on such a share of a run's weight


@dataclass(frozen=True, eq=False)
class Weighing:
    """For each of the `runs`, the `log_weights` of its frames.

    groups: the runs that share a bias, and so a normalisation. windows and solution: of MBAR, where it was used.
    variations: where a last bias gave the weights, for each of some earlier biases how each run's logs would change.
    """

    runs: Sequence[BiasedRun]
    log_weights: list[Floats]
    combination: Literal["pooled", "independent", "windows"]
    groups: list[list[int]]
    assumptions: list[str]
    variations: list[list[Floats]] = field(default_factory=list)
    windows: mbar.Windows | None = None
    solution: mbar.Solution | None = None

    @property
    def rule(self) -> str:
        first = self.runs[0]
        sums = [" + ".join(bias.rule for bias in run.weighed) + run.unit.note for run in self.runs if run.weighed]
        if not sums:
            is_known = first.biases or first.description
            return "equal, as no bias is reweighted" if is_known else "equal, as there is no bias column"
        several = f"; {len(self.runs)} runs, {_COMBINATIONS[self.combination]}" if len(self.runs) > 1 else ""
        temperature = first.unit.temperature(first.thermostat.thermal_energy)
        return f"exp(V / kT) at {temperature}, with V = {listing(dict.fromkeys(sums), 2)}{several}"


def weigh(runs: Sequence[BiasedRun], request: ReweightingRequest) -> Weighing:
    """Static biases that can be evaluated on all frames go through MBAR if they differ. All else comes off each run."""
    require_one_setting([run.table.file for run in runs], [run.unit for run in runs], [run.thermostat for run in runs])
    require_one_system(runs)
    assumptions = _gathered(runs)
    private, variations = _own_parts(runs)
    logs = [
        _total(run, [bias for bias in run.weighed if bias.potential], part)
        for run, part in zip(runs, private, strict=True)
    ]
    everyone = [list(range(len(runs)))]
    if len(runs) == 1 or request.walkers:
        return Weighing(runs, logs, "pooled", everyone, assumptions, variations)
    are_windows = _statics_differ(runs, logs)
    groups = [[n] for n in range(len(runs))] if request.repeats else sharing_groups(runs, are_windows, assumptions)
    if are_windows:
        # What the runs share comes off afterwards. What is each one's own makes its frames a weighted sample.
        private = private if len(groups) == 1 else [_normalised([part])[0] for part in private]
        windows = mbar.Windows.of(runs, None if len(groups) == 1 else list(map(np.exp, private)))
        solution = mbar.solve(windows)
        logs = list(map(np.add, solution.log_weights, private))
        return Weighing(runs, logs, "windows", everyone, assumptions, variations, windows, solution)
    for group in groups if len(groups) > 1 else ():
        for n, levelled in zip(group, _normalised([logs[n] for n in group]), strict=True):
            logs[n] = levelled
    return Weighing(runs, logs, "pooled" if len(groups) == 1 else "independent", groups, assumptions, variations)


def _gathered(runs: Sequence[BiasedRun]) -> list[str]:
    """Each assumption once, with its files unless it holds for all."""
    files: dict[str, list[str]] = {}
    for run in runs:
        for sentence in run.assumptions:
            files.setdefault(sentence, []).append(run.table.file)
    return [text if len(sources) == len(runs) else f"{listing(sources, 3)}: {text}" for text, sources in files.items()]


def _total(run: BiasedRun, biases: Sequence[Bias], start: Floats) -> Floats:
    """In kT, on the rows in use, added to the `start`."""
    for bias in biases:
        if isinstance(bias.weight, np.ndarray):
            part = bias.weight[as_index(run.frames.rows)] / run.thermostat.thermal_energy
            start = np.add(start, part, out=part)
    return start


def _own_parts(runs: Sequence[BiasedRun]) -> tuple[list[Floats], list[list[Floats]]]:
    """In kT, all that cannot be evaluated on another run's frames; and its variations."""
    totals = [
        _total(run, [bias for bias in run.weighed if not bias.potential], np.zeros(len(run.frames))) for run in runs
    ]
    changes: list[list[Floats]] = [[] for _ in runs]
    pending = [(n, bias) for n, run in enumerate(runs) for bias in run.weighed if isinstance(bias.weight, HillHistory)]
    rebuilt = rebuilt_weights([bias for _, bias in pending], [runs[n].thermostat.thermal_energy for n, _ in pending])
    for (n, _), (last, *earlier) in zip(pending, rebuilt, strict=True):
        rows, thermal_energy = as_index(runs[n].frames.rows), runs[n].thermostat.thermal_energy
        totals[n] += last[rows] / thermal_energy
        if earlier:
            changes[n] = [((weights - last)[rows] / thermal_energy).astype(np.float32) for weights in earlier]
    count = max(map(len, changes))
    filled = [
        of_run or [np.zeros(len(total), np.float32)] * count for of_run, total in zip(changes, totals, strict=True)
    ]
    return totals, list(map(list, zip(*filled, strict=True)))


def _normalised(logs: Sequence[Floats]) -> list[Floats]:
    """So that their weights average one, and each group of runs counts by its length."""
    top = max(run_logs.max() for run_logs in logs)
    level = top + np.log(sum(np.exp(run_logs - top).sum() for run_logs in logs) / sum(map(len, logs)))
    return [run_logs - level for run_logs in logs]


def _statics_differ(runs: Sequence[BiasedRun], logs: Sequence[Floats]) -> bool:
    """Whether the computable ones do where it counts. Walls that hardly any weight touches may stand anywhere."""
    if not any(bias.potential for run in runs for bias in run.weighed):
        return False
    samples = [run.frames.thinned(_PROBED) for run in runs]
    shares = []
    for run, run_logs in zip(runs, logs, strict=True):
        thinned = run_logs[:: -(-len(run_logs) // _PROBED)]
        shares.append(np.exp(_normalised([thinned])[0]) if run.grows else np.ones(len(thinned)))
    first, *others = (mbar.SampledWindow.of(run) for run in runs)
    reference = [first.reduced(sample) for sample in samples]
    for window in others:
        gaps = [window.reduced(sample) - base for sample, base in zip(samples, reference, strict=True)]
        level = np.median(np.concatenate(gaps))
        for gap, base, share in zip(gaps, reference, shares, strict=True):
            if np.mean(share * (np.abs(gap - level) > _SAME_ENERGY + 0.002 * np.abs(base))) > _SAME_SHARE:
                return True
    return False
