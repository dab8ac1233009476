"""What a result tells of the runs behind it: their biases, their windows, and some of their rows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pcavars.energy.biases.kind import Bias
from pcavars.energy.records.potentials import Parabola
from pcavars.energy.reweighting.overlap import restrained_columns
from pcavars.energy.reweighting.weighing import Weighing
from pcavars.energy.runs.run import BiasedRun
from pcavars.geometry.circular import middle
from pcavars.io.timeline import elapsed
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import listing

TRACE_ROWS = 4000  # at most, of each run


class Window(NamedTuple):
    """An umbrella window.

    Attributes:
        file: Its COLVAR file.
        centre: The centre of its restraint on each CV.
        kappa: The force constant on each CV.
        free_energy: Its offset, from MBAR.
    """

    file: str
    centre: dict[str, float]
    kappa: dict[str, float]
    free_energy: float


class ListedBias(NamedTuple):
    """A bias that acted on a run.

    Attributes:
        label: Its label in the input.
        action: PLUMED's action, such as METAD.
        kind: Its type, in words.
        source: The file from which it was read, or how it was inferred.
        rule: How it entered the weights.
    """

    label: str
    action: str
    kind: str
    source: str
    rule: str

    @property
    def sentence(self) -> str:
        subject = f"{self.label}: {self.action}" if self.label else self.action
        return f"{subject} ({self.kind}), learnt from {self.source}; {self.rule}"


class Trace(NamedTuple):
    """Some rows of one run, for plots.

    Attributes:
        times: The time of each row.
        values: The CVs, shape (rows, CVs).
        bias: The bias in each row, or the heights of the hills.
        first_used: The time from which the rows count.
    """

    times: Floats
    values: Floats
    bias: Floats | None
    first_used: float


def listed_biases(runs: Sequence[Sequence[Bias]]) -> tuple[ListedBias, ...]:
    """List the biases of these runs. Those that several have alike stand once, with all their sources."""
    sources: dict[tuple[str, str, str, str], list[str]] = {}
    for bias in (bias for biases in runs for bias in biases):
        rule = bias.rule if bias.weight is None else f"reweighted by {bias.rule}"
        name = "unknown action" if bias.action.name in ("STATIC", "") else bias.action.name
        sources.setdefault((bias.action.label, name, bias.kind, rule), []).append(bias.action.source)
    return tuple(
        ListedBias(label, name, kind, listing(dict.fromkeys(files), 3), rule)
        for (label, name, kind, rule), files in sources.items()
    )


def listed_windows(weighing: Weighing) -> Iterator[Window]:
    """List the runs as umbrella windows, if MBAR has combined them."""
    if weighing.windows is None or weighing.solution is None:
        return
    names, periods, samples = restrained_columns(weighing.windows)
    for run, window, sample, free in zip(weighing.runs, weighing.windows, samples, weighing.solution.free, strict=True):
        kappas, pulls = dict[str, float](), dict[str, float]()
        for parabola in (potential for potential in window.potentials if isinstance(potential, Parabola)):
            for variable, centre, kappa in zip(parabola.variables, parabola.centres, parabola.kappas, strict=True):
                kappas[variable.name] = kappas.get(variable.name, 0.0) + float(kappa) * run.unit.size
                pulls[variable.name] = pulls.get(variable.name, 0.0) + float(kappa * centre) * run.unit.size
        centres = {name: pulls[name] / kappa for name, kappa in kappas.items() if kappa}
        if not centres:  # between walls, or without a restraint, the middle of its frames stands for its centre
            centres = dict(zip(names, middle(sample, periods).tolist(), strict=True))
        yield Window(run.table.file, centres, kappas, float(weighing.runs[0].thermal_energy * free))


def trace_of(run: BiasedRun, used: Ints, names: Sequence[str]) -> Trace:
    """Thin out these columns for the walker whose `used` rows of the run's table are given, with its dropped rows."""
    table, stride = run.table, int(used[1] - used[0]) if len(used) > 1 else 1
    rows = range(used[0] % stride, len(table.values), stride)
    times = np.array(rows, float) if table.times is None else elapsed(table.times[rows[0] :: stride])
    thinned = np.unique(np.linspace(0, len(rows) - 1, TRACE_ROWS).astype(int))
    shown = rows[0] + stride * thinned
    energies = [bias.energy[shown] for bias in run.biases if bias.energy is not None]
    bias = run.unit.size * np.sum(energies, axis=0) if energies else None
    return Trace(
        times[thinned], table.values[shown[:, None], table.slots(names)], bias, float(times[used[0] // stride])
    )
