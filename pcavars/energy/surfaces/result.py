"""What `free_energy` returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcavars.energy.reweighting.accounts import ListedBias, Trace, Window
from pcavars.energy.surfaces.states import place_of
from pcavars.energy.surfaces.surface import Surface
from pcavars.energy.surfaces.watershed import find_passes
from pcavars.support.aliases import Floats, Ints, PathLike
from pcavars.support.errors import number_of
from pcavars.support.output import Content, write_files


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


@dataclass(frozen=True, eq=False)
class FreeEnergy:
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
        """What ``pcavars fes --json`` prints."""
        names = (
            "crossings",
            "effective_frames",
            "converged",
            "verdict",
            "method",
            "variables",
            "unit",
            "thermal_energy",
        )
        listed = {
            name: [entry._asdict() for entry in getattr(self, name)]
            for name in ("states", "windows", "barriers", "biases")
        }
        return (
            listed
            | {name: getattr(self, name) for name in names}
            | {"running": self.running.tolist(), "assumptions": list(self.assumptions)}
        )

    def __str__(self) -> str:
        rows = state_table(self)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows if self.states]
        biases = [f"Bias {bias.sentence}" for bias in self.biases]
        assumed = [f"Assumed: {sentence}" for sentence in self.assumptions]
        counts = [counts_line(self)] if self.traces else []
        return "\n".join([self.method, *biases, *assumed, "", *lines, *barrier_lines(self), *counts, "", self.verdict])


def barriers_of(
    states: Sequence[State], surface: Surface, starts: Ints, error: Callable[[int, int], float] | None = None
) -> tuple[Barrier, ...]:
    """`starts` has a point of each state. `error` gives that of the difference between two points."""
    free, found = surface.free.ravel(), []
    for first, second, start, end, saddle in find_passes(surface.axes, surface.free, starts) if len(states) > 1 else ():
        if np.isfinite(states[first].free_energy + states[second].free_energy):
            forward, backward = (float(free[saddle] - free[bottom]) for bottom in (start, end))
            place = place_of(surface.names, surface.axes, saddle)
            names = states[first].name, states[second].name
            found.append(Barrier(names, forward, backward, error(saddle, start) if error else np.nan, place))
    return tuple(found)


def barrier_lines(result: FreeEnergy) -> list[str]:
    """Describe each barrier in a line."""
    lines = []
    for barrier in result.barriers:
        error = f" +- {barrier.error:.1f}" if barrier.error > 0 else ""
        heights = f"{barrier.forward:.1f}{error}, and {barrier.backward:.1f} back"
        lines.append(f"Barrier from {' to '.join(barrier.between)}: {heights}, at {barrier.place}")
    return lines


def state_table(result: FreeEnergy) -> list[list[str]]:
    def energy(state: State) -> str:
        error = f" +- {state.error:.2f}" if state.error > 0 else ""
        return f"{state.free_energy:.2f}{error}" if np.isfinite(state.free_energy) else "unknown"

    return [["state", result.unit, "where"], *([state.name, energy(state), state.place] for state in result.states)]


def counts_line(result: FreeEnergy) -> str:
    """Say in a line how much was sampled."""
    text = f"{len(result.windows)} windows" if result.windows else number_of(result.crossings, "transition")
    if result.from_hills:
        return text
    return f"{text}, effective sample size {np.floor(result.effective_frames):,.0f}"


def stage_paths(path: Path, count: int) -> list[Path]:
    return [path.with_name(f"{path.stem}.{n}{path.suffix}") for n in range(1, count + 1)]


def table_files(result: FreeEnergy, path: Path) -> dict[Path, Content]:
    stages = zip(stage_paths(path, len(result.stages)), result.stages, strict=True)
    unknown = np.full(result.free.shape, np.nan)
    earlier = {file: result.surface._replace(free=free, error=unknown).lines() for file, free in stages}
    return {path: result.surface.lines(), **earlier}
