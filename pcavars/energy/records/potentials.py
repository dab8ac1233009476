"""Static biases as functions of a table's columns, so that one run's bias can be evaluated on another's frames."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.formats.tables.grid_file import GridFile
from pcavars.io.timeline import as_index
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError


class BiasArgument(NamedTuple):
    """An argument of a bias: a printed column, or a `formula` of other variables, or both.

    definition: the text of that formula, since one label may mean something else in each window's input.
    """

    name: str
    period: float = 0.0
    definition: str = ""
    formula: Callable[[list[Floats]], Floats] | None = None
    arguments: tuple["BiasArgument", ...] = ()

    def columns(self, printed: Sequence[str]) -> list[str]:
        """Those among the printed ones from which it is computed."""
        if self.name in printed:
            return [self.name]
        return list(dict.fromkeys(name for argument in self.arguments for name in argument.columns(printed)))


@dataclass(frozen=True, eq=False)
class Frames:
    """Some `rows` of a run's table. `definitions` has those of its columns that are formulas."""

    table: Colvar
    rows: Ints
    definitions: Mapping[str, str] = field(default_factory=dict)
    _columns: dict[str, Floats] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def part(self, which: slice) -> "Frames":
        return Frames(self.table, self.rows[which], self.definitions)

    def thinned(self, most: int) -> "Frames":
        return self.part(slice(None, None, -(-len(self.rows) // most)))

    def values(self, variable: BiasArgument) -> Floats:
        name, defined = variable.name, self.definitions.get(variable.name)
        if name in self.table.names and (not defined or variable.definition in ("", defined)):
            if name not in self._columns:
                self._columns[name] = self.table.column(name)[as_index(self.rows)]
            return self._columns[name]
        if variable.formula is None:
            raise PcavarsError(
                f"another run's bias acts on {name}, which {self.table.file} does not print, or defines otherwise. To "
                "combine runs with different biases, each must print the CVs of all those biases"
            )
        return variable.formula([self.values(argument) for argument in variable.arguments])

    def points(self, variables: Sequence[BiasArgument]) -> Floats:
        """(rows, variables)."""
        return np.column_stack([self.values(variable) for variable in variables])

    def offsets(self, variable: BiasArgument, centre: float) -> Floats:
        """At the nearest image."""
        offsets = self.values(variable) - centre
        if variable.period:
            offsets -= variable.period * np.rint(offsets * (1 / variable.period))
        return offsets


@dataclass(frozen=True, eq=False)
class Potential:
    """The sum of its `variables`, as for BIASVALUE. Energies are in the run's unit."""

    variables: Sequence[BiasArgument]

    def energy(self, frames: Frames) -> Floats:
        return frames.points(self.variables).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Parabola(Potential):
    """``kappa / 2 * d^2 + slope * d`` for each variable, where d is its distance from its centre."""

    centres: Floats
    kappas: Floats
    slopes: Floats

    def energy(self, frames: Frames) -> Floats:
        terms = []
        for variable, centre, kappa, slope in zip(self.variables, self.centres, self.kappas, self.slopes, strict=True):
            offsets = frames.offsets(variable, centre)
            factors = kappa / 2 * offsets
            terms.append(np.multiply(factors + slope if slope else factors, offsets, out=factors))
        return sum(terms[1:], terms[0])


@dataclass(frozen=True, eq=False)
class Walls(Potential):
    """``kappa * ((side * d + offset) / scale)^power`` where that base is positive; `side` is 1 for an upper wall."""

    side: int
    centres: Floats
    kappas: Floats
    offsets: Floats
    scales: Floats
    powers: Floats

    def energy(self, frames: Frames) -> Floats:
        total = np.zeros(len(frames))
        for n, variable in enumerate(self.variables):
            depths = (self.side * frames.offsets(variable, self.centres[n]) + self.offsets[n]) / self.scales[n]
            total += self.kappas[n] * np.maximum(depths, 0) ** float(self.powers[n])
        return total


@dataclass(frozen=True, eq=False)
class Tabulated(Potential):
    grid: GridFile
    scale: float
    spline: bool

    def energy(self, frames: Frames) -> Floats:
        return self.scale * self.grid.at(frames.points(self.variables), self.spline)


def first_misfit(potential: Potential, frames: Frames, printed: Floats, thermal_energy: float) -> int | None:
    """The first row whose `printed` (T,) energy differs from the potential's by more than rounding explains."""
    frames = frames.thinned(20_000)
    table = frames.table._replace(values=frames.table.values[frames.rows])
    sample = Frames(table, np.arange(len(frames)), frames.definitions)
    computed, printed = potential.energy(sample), printed[frames.rows]
    slack = 0.01 * (thermal_energy + np.abs(computed)) + resolution(printed)
    for name in {name for variable in potential.variables for name in variable.columns(table.names)}:
        nudged = table.values.copy()
        nudged[:, table.slots([name])] += resolution(table.column(name))
        slack += np.abs(
            potential.energy(Frames(table._replace(values=nudged), sample.rows, sample.definitions)) - computed
        )
    misfits = np.flatnonzero(np.abs(computed - printed) > slack)
    # A stray row, as the first after a restart, does not make it another bias.
    is_other = len(misfits) > 0.01 * np.count_nonzero(np.abs(computed) + np.abs(printed) > slack)
    return int(frames.rows[misfits[0]]) if is_other else None


def resolution(values: Floats) -> float:
    """The last decimal place to which they were printed."""
    values = values[np.isfinite(values)][:1000]
    places = (10.0**-digits for digits in range(1, 8))
    return next((place for place in places if (np.abs(values / place - np.rint(values / place)) <= 1e-3).all()), 0.0)
