"""The weights of the frames of several runs, on one scale: the one place that decides how runs combine."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcavars.energy.biases.kind import Bias, HillHistory
from pcavars.energy.records.potentials import Parabola
from pcavars.energy.records.request import ReweightingRequest
from pcavars.energy.records.thermostat import require_one_setting
from pcavars.energy.reweighting import mbar
from pcavars.energy.reweighting.accounts import Window
from pcavars.energy.reweighting.groups import require_one_system, sharing_groups
from pcavars.energy.reweighting.metadynamics import rebuilt_weights
from pcavars.energy.reweighting.overlap import restrained_columns
from pcavars.energy.reweighting.sources import FilePart, RunCombination, SourceRun, Weighing, describe_combination
from pcavars.energy.runs.run import BiasedRun
from pcavars.energy.runs.stops import possible_stops
from pcavars.geometry.circular import periodic_mean
from pcavars.io.timeline import as_index
from pcavars.support.aliases import Floats
from pcavars.support.errors import listing

_PROBED = 400  # frames of each run, on which the runs' static biases are compared
# Two biases differ if they do by so many kT, plus so much of their size, on such a share of a run's weight.
_SAME_ENERGY = 0.1
_SAME_RELATIVE = 0.002
_SAME_SHARE = 0.02


class RunWeights(NamedTuple):
    """The weights of some runs.

    Attributes:
        logs: For each run, the log weight of each of its frames. All are on one scale.
        weighing: How the runs were combined.
        assumptions: A sentence for each thing that was inferred, and not read.
    """

    logs: list[Floats]
    weighing: Weighing
    assumptions: list[str]


def weigh(runs: Sequence[BiasedRun], request: ReweightingRequest) -> RunWeights:
    """Compute the log weights that undo the biases of these runs.

    Static biases that can be evaluated on all frames go through MBAR if they differ. All else comes off each run.
    """
    require_one_setting([run.table.file for run in runs], [run.unit for run in runs], [run.thermostat for run in runs])
    require_one_system(runs)
    assumptions = _gathered_assumptions(runs)
    private_logs, variations = _private_log_weights(runs)
    logs = []
    for run, private in zip(runs, private_logs, strict=True):
        logs.append(_add_biases(private, run, [bias for bias in run.weighed if bias.potential]))

    everyone = [list(range(len(runs)))]
    if len(runs) == 1 or request.walkers:
        return RunWeights(logs, _summarise(runs, "pooled", everyone, variations), assumptions)

    are_windows = _static_biases_differ(runs, logs)
    if request.repeats:
        groups = [[number] for number in range(len(runs))]
    else:
        groups = sharing_groups(runs, are_windows, assumptions)
    if are_windows:
        solution, logs = _combine_windows(runs, private_logs, is_private_shared=len(groups) == 1)
        weighing = _summarise(runs, "windows", everyone, variations)
        weighing = replace(weighing, solution=solution, umbrellas=tuple(_listed_windows(runs, solution)))
        return RunWeights(logs, weighing, assumptions)
    if len(groups) == 1:
        return RunWeights(logs, _summarise(runs, "pooled", groups, variations), assumptions)
    for group in groups:
        for number, levelled in zip(group, _normalised([logs[number] for number in group]), strict=True):
            logs[number] = levelled
    return RunWeights(logs, _summarise(runs, "independent", groups, variations), assumptions)


def _combine_windows(
    runs: Sequence[BiasedRun], private_logs: list[Floats], is_private_shared: bool
) -> tuple[mbar.Solution, list[Floats]]:
    """Combine umbrella windows by MBAR, and return its solution and each run's log weights.

    `private_logs` are each run's log weights from the biases that MBAR cannot evaluate. If the runs share those
    biases, they come off afterwards. If each has its own, that makes its frames a weighted sample.
    """
    if is_private_shared:
        windows = mbar.Windows(_as_window(run) for run in runs)
    else:
        private_logs = [_normalised([logs])[0] for logs in private_logs]
        windows = mbar.Windows(_as_window(run, np.exp(logs)) for run, logs in zip(runs, private_logs, strict=True))
    solution, window_logs = mbar.solve(windows)
    return solution, list(map(np.add, window_logs, private_logs))


def _as_window(run: BiasedRun, masses: Floats | None = None) -> mbar.SampledWindow:
    """Return a run as a window of MBAR, under those of its biases that can be evaluated on any frame."""
    potentials = [bias.potential for bias in run.weighed if bias.potential]
    return mbar.SampledWindow(run.frames, potentials, run.thermostat.thermal_energy, masses)


def _gathered_assumptions(runs: Sequence[BiasedRun]) -> list[str]:
    """Return each assumption of these runs once, headed by its files unless it holds for all."""
    files_by_sentence: dict[str, list[str]] = {}
    for run in runs:
        for sentence in run.assumptions:
            files_by_sentence.setdefault(sentence, []).append(run.table.file)
    gathered = []
    for sentence, files in files_by_sentence.items():
        if len(files) == len(runs):
            gathered.append(sentence)
        else:
            gathered.append(f"{listing(files, 3)}: {sentence}")
    return gathered


def _add_biases(logs: Floats, run: BiasedRun, biases: Sequence[Bias]) -> Floats:
    """Return the log weights `logs` of a run's frames plus V / kT of those `biases` whose V is known for each row."""
    for bias in biases:
        if isinstance(bias.weight, np.ndarray):
            reduced = bias.weight[as_index(run.frames.rows)] / run.thermostat.thermal_energy
            logs = np.add(logs, reduced, out=reduced)
    return logs


def _private_log_weights(runs: Sequence[BiasedRun]) -> tuple[list[Floats], list[list[Floats]]]:
    """Return each run's log weights from the biases that cannot be evaluated on another run's frames.

    Also return their variations: where the last bias of metadynamics gave the weights, for each of some earlier
    biases how each run's log weights would change.
    """
    logs = []
    for run in runs:
        private = [bias for bias in run.weighed if not bias.potential]
        logs.append(_add_biases(np.zeros(len(run.frames)), run, private))

    pending = [(n, bias) for n, run in enumerate(runs) for bias in run.weighed if isinstance(bias.weight, HillHistory)]
    rebuilt = rebuilt_weights([bias for _, bias in pending], [runs[n].thermostat.thermal_energy for n, _ in pending])
    changes: list[list[Floats]] = [[] for _ in runs]
    for (number, _), (last, *earlier) in zip(pending, rebuilt, strict=True):
        rows = as_index(runs[number].frames.rows)
        thermal_energy = runs[number].thermostat.thermal_energy
        logs[number] += last[rows] / thermal_energy
        if earlier:
            changes[number] = [((energy - last)[rows] / thermal_energy).astype(np.float32) for energy in earlier]

    count = max(map(len, changes))
    for number, run in enumerate(runs):
        if not changes[number]:
            changes[number] = [np.zeros(len(run.frames), np.float32)] * count
    return logs, [list(variation) for variation in zip(*changes, strict=True)]


def _normalised(logs: Sequence[Floats]) -> list[Floats]:
    """Shift the log weights of a group of runs so that the weights average one. A group then counts by its length."""
    top = max(run_logs.max() for run_logs in logs)
    total = sum(np.exp(run_logs - top).sum() for run_logs in logs)
    level = top + np.log(total / sum(map(len, logs)))
    return [run_logs - level for run_logs in logs]


def _static_biases_differ(runs: Sequence[BiasedRun], logs: Sequence[Floats]) -> bool:
    """Return whether the runs' computable biases differ, as those of umbrella windows do.

    Walls that hardly any weight touches may stand anywhere. `logs` are the log weights of each run's frames.
    """
    first, *others = [_as_window(run) for run in runs]
    if not any(window.potentials for window in (first, *others)):
        return False
    samples = [run.frames.thinned(_PROBED) for run in runs]
    importances = []
    for run, run_logs in zip(runs, logs, strict=True):
        thinned = run_logs[:: mbar.stride_for(len(run_logs), _PROBED)]
        if run.grows:
            importances.append(np.exp(_normalised([thinned])[0]))
        else:
            importances.append(np.ones(len(thinned)))
    references = [first.reduced_bias(sample) for sample in samples]
    for window in others:
        gaps = [window.reduced_bias(sample) - reference for sample, reference in zip(samples, references, strict=True)]
        constant = np.median(np.concatenate(gaps))
        for gap, reference, importance in zip(gaps, references, importances, strict=True):
            differs = np.abs(gap - constant) > _SAME_ENERGY + _SAME_RELATIVE * np.abs(reference)
            if np.mean(importance * differs) > _SAME_SHARE:
                return True
    return False


def _summarise(
    runs: Sequence[BiasedRun], combination: RunCombination, groups: list[list[int]], variations: list[list[Floats]]
) -> Weighing:
    """Record what the errors and the verdict need to know of these runs. The arguments are as in `Weighing`."""
    actions = [bias.action for bias in runs[0].weighed]
    return Weighing(
        runs=tuple(map(_as_source, runs)),
        combination=combination,
        groups=groups,
        rule=_describe_rule(runs, combination),
        variations=variations,
        faults=tuple(dict.fromkeys(fault for run in runs for fault in run.faults)),
        stops=tuple(title for run in runs for title in possible_stops(run.description, run.table)),
        given_potentials=tuple(action.handle for action in actions if action.name in ("BIASVALUE", "EXTERNAL")),
        has_growing_bias=runs[0].grows,
        thermal_energy=runs[0].thermal_energy,
        is_bare=not any(run.biases or run.description for run in runs),
    )


def _as_source(run: BiasedRun) -> SourceRun:
    """Return the plain numbers of a run: its table, its kT and the energies of its biases. Nothing is copied."""
    confinements: dict[str, list[Floats]] = {bias.action.handle: [] for bias in run.weighed if bias.confines}
    for bias in run.weighed:
        if bias.action.handle in confinements and bias.energy is not None:
            confinements[bias.action.handle].append(bias.energy)
    energies = [bias.energy for bias in run.biases if bias.energy is not None]
    return SourceRun(run.table, [FilePart(run.table.file, 0)], run.unit, run.thermostat, energies, confinements)


def _describe_rule(runs: Sequence[BiasedRun], combination: RunCombination) -> str:
    """Say in words how the weights follow from the biases of these runs."""
    first = runs[0]
    sums = []
    for run in runs:
        if run.weighed:
            sums.append(" + ".join(bias.rule for bias in run.weighed) + run.unit.note)
    if sums:
        temperature = first.unit.temperature(first.thermostat.thermal_energy)
        several = describe_combination(len(runs), combination)
        return f"exp(V / kT) at {temperature}, with V = {listing(dict.fromkeys(sums), 2)}{several}"
    if first.biases or first.description:
        return "equal, as no bias is reweighted"
    return "equal, as there is no bias column"


def _listed_windows(runs: Sequence[BiasedRun], solution: mbar.Solution) -> Iterator[Window]:
    """Describe each run that MBAR has combined as an umbrella window, with energies in the unit of the results."""
    names, periods, samples = restrained_columns(solution.windows)
    for run, window, sample, free in zip(runs, solution.windows, samples, solution.free, strict=True):
        centres, kappas = _net_restraint(window, run.unit.size)
        if not centres:  # between walls, or without a restraint, the middle of its frames stands for its centre
            centres = dict(zip(names, periodic_mean(sample, periods).tolist(), strict=True))
        yield Window(run.table.file, centres, kappas, float(runs[0].thermal_energy * free))


def _net_restraint(window: mbar.SampledWindow, unit_size: float) -> tuple[dict[str, float], dict[str, float]]:
    """Add up a window's harmonic restraints. Return the centre, and the force constant times `unit_size`, by CV."""
    kappas: dict[str, float] = {}
    pulls: dict[str, float] = {}
    parabolas = [potential for potential in window.potentials if isinstance(potential, Parabola)]
    for parabola in parabolas:
        for variable, centre, kappa in zip(parabola.variables, parabola.centres, parabola.kappas, strict=True):
            kappas[variable.name] = kappas.get(variable.name, 0.0) + float(kappa) * unit_size
            pulls[variable.name] = pulls.get(variable.name, 0.0) + float(kappa * centre) * unit_size
    centres = {name: pulls[name] / kappa for name, kappa in kappas.items() if kappa}
    return centres, kappas
