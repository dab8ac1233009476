"""What weighted frames keep of the runs behind them, for the errors, the verdict and the plots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from pcavars.energy.records.thermostat import TemperatureClaim, Unit
from pcavars.energy.reweighting.accounts import TRACE_ROWS, Trace, Window
from pcavars.energy.reweighting.mbar import Solution
from pcavars.energy.reweighting.overlap import describe_gaps, describe_misfits
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.timeline import elapsed
from pcavars.support.aliases import Floats, Ints

RunCombination: TypeAlias = Literal["pooled", "independent", "windows"]

_COMBINATIONS = {
    "pooled": "pooled, as they share one bias",
    "independent": "each normalised on its own, as independent repeats",
    "windows": "combined by MBAR, as windows",
}


class FilePart(NamedTuple):
    """A `file` that gave a run's table its rows from the row `start` on."""

    file: str
    start: int


@dataclass(frozen=True, eq=False)
class SourceRun:
    """The numbers of one run. Energies are in its own unit, with one for each row of its table.

    Attributes:
        table: All its rows, also those that were dropped.
        parts: The files that hold those rows, one after another.
        unit: Its unit of energy.
        thermostat: Its kT in that unit.
        energies: Those of each bias, as it was applied.
        confinements: For the name of each wall or restraint that is reweighted, its energies.
    """

    table: Colvar
    parts: Sequence[FilePart]
    unit: Unit
    thermostat: TemperatureClaim
    energies: Sequence[Floats] = ()
    confinements: Mapping[str, Sequence[Floats]] = field(default_factory=dict)

    def locate(self, rows: Ints) -> tuple[Ints, Ints]:
        """Return for each of these rows of the table the number of its file among the `parts`, and its row there."""
        starts = np.array([part.start for part in self.parts])
        numbers = np.searchsorted(starts, rows, side="right") - 1
        return numbers, rows - starts[numbers]

    def trace(self, used: Ints, names: Sequence[str]) -> Trace:
        """Thin out some columns for plots, for the walker whose rows in use are `used`. Its dropped rows show too."""
        table = self.table
        stride = 1  # the rows of several walkers may take turns
        if len(used) > 1:
            stride = int(used[1] - used[0])
        rows = range(used[0] % stride, len(table.values), stride)
        if table.times is None:
            times: Floats = np.array(rows, float)
        else:
            times = elapsed(table.times[rows[0] :: stride])
        thinned = np.unique(np.linspace(0, len(rows) - 1, TRACE_ROWS).astype(int))
        shown = rows[0] + stride * thinned
        bias = None
        if self.energies:
            bias = self.unit.size * np.sum([energy[shown] for energy in self.energies], axis=0)
        values = table.values[shown[:, None], table.slots(names)]
        return Trace(times[thinned], values, bias, float(times[used[0] // stride]))

    def confining_energy(self, name: str, rows: Ints) -> Floats:
        """Return the energy in kT of the wall or restraint with this name, on these rows; zeros if there is none."""
        total = np.zeros(len(rows))
        for energy in self.confinements.get(name, ()):
            total += energy[rows]
        return total / self.thermostat.thermal_energy


@dataclass(frozen=True, eq=False)
class Weighing:
    """How some runs were weighed and combined, and what is known against them.

    Attributes:
        runs: The runs.
        combination: Whether they share one normalisation, are independent repeats, or are umbrella windows.
        groups: The numbers of the runs that share a bias, and so a normalisation.
        rule: How the weights were computed, in words.
        dropped: A sentence on the rows that were left out, if any were.
        variations: Where the last bias of metadynamics gave the weights: for each of some earlier biases, and for
            each run, how its log weights would change under that bias.
        solution: That of MBAR, where it was used.
        umbrellas: The runs as umbrella windows, where MBAR was used.
        faults: A sentence for each reason why no length of these runs would give a right result.
        stops: The actions that may have ended a run.
        given_potentials: The names of the reweighted biases that may as well be a part of the system.
        has_growing_bias: Whether a bias changed as the first run went on.
        is_bare: Whether no run has an input, a log or any sign of a bias.
        gives_errors: False if something that the errors rest on is not known.
        thermal_energy: The kT for which weights from biases hold, in the unit of results; NaN for given weights.
    """

    runs: Sequence[SourceRun]
    combination: RunCombination
    groups: Sequence[Sequence[int]]
    rule: str
    dropped: str = ""
    variations: Sequence[Sequence[Floats]] = ()
    solution: Solution | None = None
    umbrellas: tuple[Window, ...] = ()
    faults: tuple[str, ...] = ()
    stops: tuple[str, ...] = ()
    given_potentials: tuple[str, ...] = ()
    has_growing_bias: bool = False
    is_bare: bool = False
    gives_errors: bool = True
    thermal_energy: float = np.nan

    def objections(self) -> list[str]:
        """Return a sentence without a full stop for each known fault, gap between windows, and misfit of a window."""
        sentences = [fault.rstrip(".") for fault in self.faults]
        if self.solution is not None:
            sentences += describe_gaps(self.solution)
            sentences += describe_misfits(self.solution)
        return sentences


def describe_combination(count: int, combination: RunCombination) -> str:
    """Say how `count` runs were combined, as the end of a sentence on their weights; nothing for one run."""
    if count == 1:
        return ""
    return f"; {count} runs, {_COMBINATIONS[combination]}"
