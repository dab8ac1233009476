"""What `free_energy` returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcavars.sampling.grid import Surface
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.output import Content, write_files

TRACE_ROWS = 4000  # at most, of each run


class State(NamedTuple):
    """`free_energy` relative to the first state and its `error`, in kJ/mol; NaN where unknown. `place` is in words."""

    name: str
    free_energy: float
    error: float
    place: str


class Window(NamedTuple):
    """An umbrella window's `centre` and force constant `kappa` for each variable, and its offset in kJ/mol."""

    file: str
    centre: dict[str, float]
    kappa: dict[str, float]
    free_energy: float


class Trace(NamedTuple):
    """Some rows of one run, for plots: `times`, `values` (rows, variables), and the `bias` or the hills' heights.

    first_used: the time from which its rows count.
    """

    times: Floats
    values: Floats
    bias: Floats | None
    first_used: float


@dataclass(frozen=True, eq=False)
class FreeEnergy:
    """A free energy in kJ/mol, the differences between states, and a verdict. docs/free-energy.md has the method.

    method: which columns and which rule were used. verdict: sentences, one a line.
    running: (n, 1 + states), a time and then each state's free energy from the rows until then.
    overlap: (K, K) for umbrella `windows`. stages: from HILLS, `free` after equal parts of the run.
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

    @property
    def variables(self) -> tuple[str, ...]:
        return self.surface.names

    @property
    def points(self) -> tuple[Floats, ...]:
        """The grid's points along each variable."""
        return tuple(axis.points for axis in self.surface.axes)

    @property
    def free(self) -> Floats:
        """One dimension for each variable, with the minimum at zero; NaN where no frame was."""
        return self.surface.free

    @property
    def error(self) -> Floats:
        """One standard error of each point."""
        return self.surface.error

    def write(self, path: PathLike, force: bool = False) -> None:
        """The table; and any stages beside it, as NAME.1.dat, NAME.2.dat, ... for NAME.dat."""
        write_files(table_files(self, Path(path)), force)

    def to_dict(self) -> dict[str, Any]:
        names = ("crossings", "effective_frames", "converged", "verdict", "method", "variables")
        listed = {name: [entry._asdict() for entry in getattr(self, name)] for name in ("states", "windows")}
        return listed | {name: getattr(self, name) for name in names} | {"running": self.running.tolist()}

    def __str__(self) -> str:
        rows = state_table(self)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows if self.states]
        return "\n".join([self.method, "", *lines, counts_line(self), "", self.verdict])


def state_table(result: FreeEnergy) -> list[list[str]]:
    def energy(state: State) -> str:
        error = f" +- {state.error:.2f}" if state.error > 0 else ""
        return f"{state.free_energy:.2f}{error}" if np.isfinite(state.free_energy) else "unknown"

    return [["state", "kJ/mol", "where"], *([state.name, energy(state), state.place] for state in result.states)]


def counts_line(result: FreeEnergy) -> str:
    parts = [f"{len(result.windows)} windows" if result.windows else f"{result.crossings:,} crossing(s)"]
    return ", ".join(parts + [f"{result.effective_frames:,.0f} effective frames"] * (not result.from_hills))


def stage_paths(path: Path, count: int) -> list[Path]:
    return [path.with_name(f"{path.stem}.{n}{path.suffix}") for n in range(1, count + 1)]


def table_files(result: FreeEnergy, path: Path) -> dict[Path, Content]:
    stages = zip(stage_paths(path, len(result.stages)), result.stages, strict=True)
    unknown = np.full(result.free.shape, np.nan)
    earlier = {file: result.surface._replace(free=free, error=unknown).lines() for file, free in stages}
    return {path: result.surface.lines(), **earlier}
