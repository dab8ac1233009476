"""Static biases as functions of a table's columns, so that one run's bias can be evaluated on another's frames."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from math import ceil
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.formats.tables.grid_file import GridFile
from pcavars.io.timeline import as_index
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

_MOST_CHECKED_ROWS = 20_000
_ENERGY_TOLERANCE = 0.01  # as a share of kT plus the energy itself
_STRAY_SHARE = 0.01  # of the rows on which a bias acts


class BiasArgument(NamedTuple):
    """A variable on which a bias acts: a printed column, or a formula of other variables, or both.

    Attributes:
        name: Its label in the input, which is also the name of its column.
        period: Its period, or 0 if it has none.
        definition: The text of its formula, since one label may mean something else in each window's input.
        formula: Computes its values (T,) from those of its `arguments`, if that can be done.
        arguments: The variables of that formula.
    """

    name: str
    period: float = 0.0
    definition: str = ""
    formula: Callable[[list[Floats]], Floats] | None = None
    arguments: tuple["BiasArgument", ...] = ()

    def columns(self, printed: Sequence[str]) -> list[str]:
        """Return the names of those `printed` columns from which this variable is read or computed."""
        if self.name in printed:
            return [self.name]
        return list(dict.fromkeys(name for argument in self.arguments for name in argument.columns(printed)))


@dataclass(frozen=True, eq=False)
class Frames:
    """Some rows of a run's table, on which variables and biases can be evaluated.

    Attributes:
        table: The whole table.
        rows: (R,) the rising numbers of the rows.
        definitions: The text of the formulas on which the run's own biases act, by their labels.
    """

    table: Colvar
    rows: Ints
    definitions: Mapping[str, str] = field(default_factory=dict)
    _columns: dict[str, Floats] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def part(self, which: slice) -> "Frames":
        """Return a slice of these frames."""
        return Frames(self.table, self.rows[which], self.definitions)

    def thinned(self, most: int) -> "Frames":
        """Return at most `most` of these frames, evenly spaced from the first on."""
        return self.part(slice(None, None, ceil(len(self.rows) / most)))

    def values(self, variable: BiasArgument) -> Floats:
        """Return the values (R,) of a variable on these frames: its printed column, or else its formula's result.

        The variable may be another run's. Its column is passed over if this run defines that label otherwise.
        """
        name = variable.name
        own_definition = self.definitions.get(name)
        means_the_same = not own_definition or variable.definition in ("", own_definition)
        if name in self.table.names and means_the_same:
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
        """Return the values (R, n) of n variables on these R frames."""
        return np.column_stack([self.values(variable) for variable in variables])

    def offsets(self, variable: BiasArgument, centre: float) -> Floats:
        """Return a variable's values (R,) less `centre`, at the nearest image if the variable is periodic."""
        offsets = self.values(variable) - centre
        if variable.period:
            offsets -= variable.period * np.rint(offsets * (1 / variable.period))
        return offsets


@dataclass(frozen=True, eq=False)
class Potential:
    """A static bias as a function of its `variables`. This base class is their plain sum, as BIASVALUE applies it."""

    variables: Sequence[BiasArgument]

    def energy(self, frames: Frames) -> Floats:
        """Return the bias (R,) on these frames, in the energy unit of the run that applied it."""
        return frames.points(self.variables).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Parabola(Potential):
    """A restraint: the sum of ``kappa / 2 * d^2 + slope * d``, where d is each variable less its centre.

    Attributes:
        centres, kappas, slopes: (n,) PLUMED's AT, KAPPA and SLOPE.
    """

    centres: Floats
    kappas: Floats
    slopes: Floats

    def energy(self, frames: Frames) -> Floats:
        """Return the restraint's energy (R,) on these frames."""
        terms = []
        for variable, centre, kappa, slope in zip(self.variables, self.centres, self.kappas, self.slopes, strict=True):
            offsets = frames.offsets(variable, centre)
            term = kappa / 2 * offsets
            if slope:
                term += slope
            term *= offsets
            terms.append(term)
        return sum(terms[1:], terms[0])


@dataclass(frozen=True, eq=False)
class WallPotential(Potential):
    """Walls: the sum of ``kappa * max((side * d + offset) / scale, 0)^power``; d is each variable less its centre.

    Attributes:
        side: 1 for upper walls, and -1 for lower ones.
        centres, kappas, offsets, scales, powers: (n,) PLUMED's AT, KAPPA, OFFSET, EPS and EXP.
    """

    side: int
    centres: Floats
    kappas: Floats
    offsets: Floats
    scales: Floats
    powers: Floats

    def energy(self, frames: Frames) -> Floats:
        """Return the walls' energy (R,) on these frames."""
        total = np.zeros(len(frames))
        for n, variable in enumerate(self.variables):
            depths = (self.side * frames.offsets(variable, self.centres[n]) + self.offsets[n]) / self.scales[n]
            total += self.kappas[n] * np.maximum(depths, 0) ** float(self.powers[n])
        return total


@dataclass(frozen=True, eq=False)
class GridPotential(Potential):
    """A bias that is tabulated on a grid, as that of EXTERNAL is.

    Attributes:
        grid: The energies.
        scale: A factor on them.
        spline: Whether they are interpolated between the grid's points.
    """

    grid: GridFile
    scale: float
    spline: bool

    def energy(self, frames: Frames) -> Floats:
        """Return the scaled energy (R,) of the grid on these frames."""
        return self.scale * self.grid.at(frames.points(self.variables), self.spline)


def first_misfit(potential: Potential, frames: Frames, printed: Floats, thermal_energy: float) -> int | None:
    """Return the first row on which a potential does not give the printed energy; None if it fits nearly all frames.

    `printed` (T,) has the energy for all rows of the table. What the rounding of the columns explains is no misfit.
    """
    frames = frames.thinned(_MOST_CHECKED_ROWS)
    table = frames.table._replace(values=frames.table.values[frames.rows])
    sample = Frames(table, np.arange(len(frames)), frames.definitions)
    computed = potential.energy(sample)
    printed = printed[frames.rows]
    slack = _ENERGY_TOLERANCE * (thermal_energy + np.abs(computed)) + resolution(printed)
    for name in {name for variable in potential.variables for name in variable.columns(table.names)}:
        slack += np.abs(potential.energy(_nudged(sample, name)) - computed)
    misfits = np.flatnonzero(np.abs(computed - printed) > slack)
    biased_rows = np.count_nonzero(np.abs(computed) + np.abs(printed) > slack)
    # A stray row, as the first after a restart, does not make it another bias.
    if len(misfits) <= _STRAY_SHARE * biased_rows:
        return None
    return int(frames.rows[misfits[0]])


def _nudged(frames: Frames, name: str) -> Frames:
    """Return a copy of the frames in which the column `name` is higher by one in its last printed decimal place."""
    table = frames.table
    values = table.values.copy()
    values[:, table.slots([name])] += resolution(table.column(name))
    return Frames(table._replace(values=values), frames.rows, frames.definitions)


def resolution(values: Floats) -> float:
    """Return the last decimal place to which numbers were printed, such as 0.001; or 0 if they have over 7 places."""
    sample = values[np.isfinite(values)][:1000]
    for digits in range(1, 8):
        place = 10.0**-digits
        multiples = sample / place
        if (np.abs(multiples - np.rint(multiples)) <= 1e-3).all():
            return place
    return 0.0
