"""What `free_energy` returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pcavars.energy.reweighting.accounts import ListedBias, Trace, Window
from pcavars.energy.surfaces.states import place_of
from pcavars.energy.surfaces.surface import Surface
from pcavars.energy.surfaces.watershed import find_passes
from pcavars.support.aliases import Floats, Ints, PathLike
from pcavars.support.display import Displayed, TextTable
from pcavars.support.errors import number_of
from pcavars.support.output import Content, write_files

if TYPE_CHECKING:
    import pandas


class State(NamedTuple):
    """A state of a free-energy surface.

    Attributes:
        name: The name that you gave it, or a letter.
        free_energy: Relative to the first state; NaN where unknown.
        error: One standard error of that; NaN where unknown.
        place: Where the state lies, in words.
    """

    name: str
    free_energy: float
    error: float
    place: str


class Barrier(NamedTuple):
    """The lowest pass between two neighbouring states.

    Attributes:
        between: The names of the two states.
        forward: Its height above the minimum of the first.
        backward: Its height above the minimum of the second.
        error: One standard error of the forward height; NaN where unknown.
        place: Where the pass lies, in words.
    """

    between: tuple[str, str]
    forward: float
    backward: float
    error: float
    place: str


@dataclass(frozen=True, eq=False, repr=False)
class FreeEnergy(Displayed):
    """A free-energy surface (FES), the differences between its states, and a verdict.

    Attributes:
        states: The states, the first of which has the free energy zero.
        barriers: The lowest pass between each two neighbouring states.
        converged: Whether no sign of poor sampling was found.
        verdict: Sentences, one a line, that say whether to trust the result, and what to do if not.
        crossings: The number of transitions between states.
        effective_frames: The effective sample size of the weights.
        biases: All biases that acted.
        assumptions: A sentence for each thing that was inferred, and not read.
        method: Which columns and which rule gave the weights.
        unit: The unit of all energies, "kJ/mol" or "natural units".
        thermal_energy: kT in that unit; NaN if unknown.
        running: Rows of a time, and then each state's free energy from the data up to that time.
        traces: Some rows of each run, for plots.
        windows: The K umbrella windows, if any.
        overlap: MBAR's overlap matrix (K, K) of the windows.
        stages: From HILLS, the FES after equal parts of the run.
        smoothed: The kernel density estimate that plots draw where the FES is a histogram.
    """

    surface: Surface
    states: tuple[State, ...]
    crossings: int
    effective_frames: float
    converged: bool
    verdict: str
    method: str
    running: Floats
    traces: tuple[Trace, ...]
    from_hills: bool = False
    windows: tuple[Window, ...] = ()
    overlap: Floats | None = None
    stages: tuple[Floats, ...] = ()
    biases: tuple[ListedBias, ...] = ()
    assumptions: tuple[str, ...] = ()
    barriers: tuple[Barrier, ...] = ()
    unit: str = "kJ/mol"
    thermal_energy: float = np.nan
    smoothed: Surface | None = None

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the CVs."""
        return self.surface.names

    @property
    def points(self) -> tuple[Floats, ...]:
        """The points of the grid along each CV."""
        return tuple(axis.points for axis in self.surface.axes)

    @property
    def free(self) -> Floats:
        """The FES, with one dimension for each CV and its minimum at zero; NaN where no frame was."""
        return self.surface.free

    @property
    def error(self) -> Floats:
        """One standard error of each point."""
        return self.surface.error

    def write(self, path: PathLike, force: bool = False) -> None:
        """Write the FES as a PLUMED grid. Any stages go beside NAME.dat, as NAME.1.dat, NAME.2.dat, and so on."""
        write_files(table_files(self, Path(path)), force)

    def to_dict(self) -> dict[str, Any]:
        """Return what ``pcavars fes --json`` prints."""
        return {
            "states": [state._asdict() for state in self.states],
            "windows": [window._asdict() for window in self.windows],
            "barriers": [barrier._asdict() for barrier in self.barriers],
            "biases": [bias._asdict() for bias in self.biases],
            "crossings": self.crossings,
            "effective_frames": self.effective_frames,
            "converged": self.converged,
            "verdict": self.verdict,
            "method": self.method,
            "variables": self.variables,
            "unit": self.unit,
            "thermal_energy": self.thermal_energy,
            "running": self.running.tolist(),
            "assumptions": list(self.assumptions),
        }

    def to_pandas(self) -> "pandas.DataFrame":
        """Return the states as a DataFrame, indexed by name, with the columns `free_energy`, `error` and `place`."""
        import pandas

        table = pandas.DataFrame(list(self.states), columns=["state", "free_energy", "error", "place"])
        return table.set_index("state")

    def __str__(self) -> str:
        lines = [self.method]
        lines += [f"Bias {bias.sentence}" for bias in self.biases]
        lines += [f"Assumed: {sentence}" for sentence in self.assumptions]
        lines.append("")
        if self.states:
            rows = state_table(self)
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        lines += barrier_lines(self)
        if self.traces:
            lines.append(counts_line(self))
        return "\n".join([*lines, "", self.verdict])

    def _headline(self) -> str:
        """Say how many states there are, along which CVs, and whether they have converged."""
        states = f"{number_of(len(self.states), 'state')} along {', '.join(self.variables)}"
        if self.converged:
            return f"{states}, converged"
        return f"{states}, not converged"

    def _table(self) -> TextTable:
        """Give the states, with their free energies and places."""
        return state_table(self)

    def _notes(self) -> Sequence[str]:
        """Give the barriers, the verdict, and how the result came about."""
        notes = barrier_lines(self)
        if self.traces:
            notes.append(counts_line(self))
        return [*notes, self.verdict, self.method, *(f"Assumed: {sentence}" for sentence in self.assumptions)]


def barriers_of(
    states: Sequence[State], surface: Surface, starts: Ints, error_between: Callable[[int, int], float] | None = None
) -> tuple[Barrier, ...]:
    """Find the barrier between each two neighbouring states whose free energies are known.

    Args:
        states: The states.
        surface: The free energy on a grid.
        starts: For each state, the flat index of a point of the grid from which its minimum lies downhill.
        error_between: A function that gives the standard error of the difference between two such points.
    """
    if len(states) < 2:
        return ()
    free = surface.free.ravel()
    barriers = []
    for first, second, first_minimum, second_minimum, saddle in find_passes(surface.axes, surface.free, starts):
        if not np.isfinite(states[first].free_energy + states[second].free_energy):
            continue
        error = np.nan
        if error_between is not None:
            error = error_between(saddle, first_minimum)
        barrier = Barrier(
            between=(states[first].name, states[second].name),
            forward=float(free[saddle] - free[first_minimum]),
            backward=float(free[saddle] - free[second_minimum]),
            error=error,
            place=place_of(surface.names, surface.axes, saddle),
        )
        barriers.append(barrier)
    return tuple(barriers)


def barrier_lines(result: FreeEnergy) -> list[str]:
    """Describe each barrier of a result in a line."""
    lines = []
    for barrier in result.barriers:
        heights = f"{_with_error(barrier.forward, barrier.error, 1)}, and {barrier.backward:.1f} back"
        lines.append(f"Barrier from {' to '.join(barrier.between)}: {heights}, at {barrier.place}")
    return lines


def state_table(result: FreeEnergy) -> list[list[str]]:
    """Return the cells of a table of text: a row of titles, then each state's name, free energy and place."""
    rows = [["state", result.unit, "where"]]
    for state in result.states:
        energy = "unknown"
        if np.isfinite(state.free_energy):
            energy = _with_error(state.free_energy, state.error, 2)
        rows.append([state.name, energy, state.place])
    return rows


def _with_error(value: float, error: float, decimals: int) -> str:
    """Write a number with its error, as "1.20 +- 0.05"; or alone, if the error is zero or unknown."""
    if error > 0:
        return f"{value:.{decimals}f} +- {error:.{decimals}f}"
    return f"{value:.{decimals}f}"


def counts_line(result: FreeEnergy) -> str:
    """Say in a line how much was sampled: the windows or the transitions, and the effective sample size."""
    if result.windows:
        text = f"{len(result.windows)} windows"
    else:
        text = number_of(result.crossings, "transition")
    if result.from_hills:
        return text
    return f"{text}, effective sample size {np.floor(result.effective_frames):,.0f}"


def stage_paths(path: Path, count: int) -> list[Path]:
    """Return the files for `count` stages of the surface NAME.dat: NAME.1.dat, NAME.2.dat, and so on."""
    return [path.with_name(f"{path.stem}.{n}{path.suffix}") for n in range(1, count + 1)]


def table_files(result: FreeEnergy, path: Path) -> dict[Path, Content]:
    """Return the lines to write by file: the surface as a PLUMED grid at `path`, and each of its stages beside it."""
    files: dict[Path, Content] = {path: result.surface.lines()}
    unknown = np.full(result.free.shape, np.nan)
    for file, free in zip(stage_paths(path, len(result.stages)), result.stages, strict=True):
        files[file] = result.surface._replace(free=free, error=unknown).lines()
    return files
