"""The hills of one run's metadynamics: finding them, and how many of them each row of its table felt."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from pcavars.energy.biases.anchors import Anchors, anchors_of, is_own, locate
from pcavars.energy.biases.kind import HillHistory
from pcavars.energy.hills import heights
from pcavars.energy.hills.deposits import Deposit, as_run, parallel_bias, read_deposit
from pcavars.energy.hills.walkers import walker_files
from pcavars.energy.records.potentials import Frames
from pcavars.energy.records.scene import Scene
from pcavars.io.formats.language.action import Action
from pcavars.io.formats.language.plumed_input import without_keyword
from pcavars.io.formats.tables.hills import hill_variables
from pcavars.io.timeline import elapsed, print_rounding
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing

_PROBED_ROWS, _PROBED_IN_ALL = (10, 60), 480  # the fewest and the most of each walker, and those of all together
_EXACT = 0.1  # a mean misfit so small that no other order of the hills need be tried


@dataclass(frozen=True, eq=False)
class RunHills:
    """One of the `deposits` for METAD, and one for each variable of PBMETAD."""

    deposits: Sequence[Deposit]
    scene: Scene

    @classmethod
    def of(cls, action: Action, scene: Scene) -> "RunHills":
        """Raises the reason why they cannot be had."""
        if action.has("PF0"):
            raise PcavarsError("pcavars does not read the hills of partitioned families (PF0)")
        groups = [[name] for name in action.arguments] if action.facts.is_parallel else [action.arguments]
        deposits = []
        for slot, (name, variables) in enumerate(zip(action.bias_files, groups, strict=False)):
            deposits.append(_deposit(_paths(name, variables, action, scene), action, scene, slot))
        return cls(deposits, scene)

    @property
    def first(self) -> Deposit:
        return self.deposits[0]

    @property
    def files(self) -> str:
        return listing((os.path.basename(file) for deposit in self.deposits for file in deposit.files), 4)

    @cached_property
    def may_be_own(self) -> bool:
        """False if they share times with the table, and do not lie on its rows."""
        return self._anchors is None or len(self._anchors.rows) > 0

    @cached_property
    def _anchors(self) -> Anchors | None:
        return anchors_of(self.first.hills, self.scene)

    def points(self, frames: Frames) -> list[Floats] | None:
        """For each deposit (rows, n) its variables; None if some were not printed."""
        variables = [self.scene.variables(deposit.hills.names) for deposit in self.deposits]
        known = [np.nan_to_num(frames.points(of_deposit)) for of_deposit in variables if of_deposit is not None]
        return known if len(known) == len(variables) else None

    def energy(self, frames: Frames, felt: Ints | None, thermal_energy: float) -> Floats:
        """On these frames, of which each felt so many hills, or else all."""
        sums = [
            deposit.at(points, felt) for deposit, points in zip(self.deposits, self.points(frames) or (), strict=True)
        ]
        return parallel_bias(np.array(sums), thermal_energy)

    def excess(self, printed: Floats, felt: Ints | None, thermal_energy: float) -> Floats:
        """On some rows in use, the `printed` (T,) bias less that of the hills, scaled so that they agree within 1."""
        frames = self.scene.frames.thinned(int(np.clip(_PROBED_IN_ALL // len(self.first.hills.files), *_PROBED_ROWS)))
        computed = self.energy(frames, None if felt is None else felt[frames.rows], thermal_energy)
        # Grids smooth the hills, a kill loses the last ones, and walkers read each other's late.
        highest = max(np.abs(deposit.hills.deposited).max() for deposit in self.deposits)
        return (printed[frames.rows] - computed) / (0.05 * np.abs(printed[frames.rows]).max() + 3 * highest + 1e-12)

    def orders(self) -> Iterator[tuple["RunHills", Ints]]:
        """Ways in which the run may have met its hills: they in that order, and (T,) how many each row felt.

        The first goes by the clocks. The others go by the rows on which hills lie, for clocks that began anew.
        """
        table = self.scene.table
        if table.times is not None:
            hill_times, row_times = self.first.elapsed_times, elapsed(table.times)
            yield self, np.searchsorted(hill_times, row_times - print_rounding(table.times))
        yield from self.by_anchors()
        if self.first.is_shared:
            yield from RunHills([deposit.by_wall_clock for deposit in self.deposits], self.scene).by_anchors()

    def by_anchors(self) -> Iterator[tuple["RunHills", Ints]]:
        """Yield these hills with how many each row felt, going by the rows on which they lie, if there are any."""
        anchors = self._anchors
        if anchors is not None and len(anchors.rows):
            laid = np.maximum.accumulate(anchors.hills)
            felt = np.interp(np.arange(len(self.scene.table.values)), anchors.rows, laid, right=laid[-1] + 1)
            yield self, np.ceil(felt).astype(np.int64)

    def best_order(self, printed: Floats, thermal_energy: float) -> tuple[float, HillHistory] | None:
        """The one that gives the printed bias most closely, with its misfit; None if none gives it."""
        fitting = []
        for ordered, felt in self.orders():
            misfits = np.abs(ordered.excess(printed, felt, thermal_energy))
            if np.quantile(misfits, 0.9) < 1:
                fitting.append((float(misfits.mean()), ordered, felt))
            if misfits.mean() < _EXACT:
                break
        if not fitting:
            return None
        misfit, ordered, felt = min(fitting, key=lambda entry: entry[0])
        return misfit, ordered.history(felt)

    def history(self, felt: Ints | None) -> HillHistory:
        return HillHistory(self.deposits, self.points(self.scene.all_frames), felt)


def _deposit(paths: Sequence[Path], action: Action, scene: Scene, slot: int) -> Deposit:
    """Read these files as the action felt them. All its walkers get the same Deposit."""
    files, description = scene.request.files, None if action.is_inferred else scene.description

    def read() -> Deposit:
        deposit = read_deposit(paths, files)
        if action.facts.is_parallel:
            deposit = deposit.as_parallel()
        if description is None:
            return deposit
        return as_run(Deposit(deposit.hills._replace(boxed=action.has("GRID_MIN"))), action, description, slot, files)

    settings = None if description is None else without_keyword(action.statement, "WALKERS_ID")
    has_start = action.has("GRID_RFILE") or action.has("GRID_RFILES")
    home = description.folder if description and has_start else None
    return files.once(("felt", action.name, settings, home, *map(files.resolved, paths)), read)


def _paths(name: str, variables: Sequence[str], action: Action, scene: Scene) -> Sequence[Path]:
    """The files of one deposit, with those of all its walkers."""
    files, given = scene.request.files, action.files or scene.request.hills
    paths = [path for path in given if hill_variables(files.table(path).names) == tuple(variables)]
    if not paths and not action.is_inferred and (located := locate(name, variables, action, scene, "hills")):
        paths = [located]
    if not paths:
        raise PcavarsError("its hills were not found" if action.is_inferred else f"its file {name} is missing")
    # Of the files that the user names for several runs, each run takes its own, and those of its fellow walkers.
    chosen = paths if scene.request.walkers else [path for path in paths if is_own(path, scene)] or paths
    if "clock" not in files.table(chosen[0]).names:
        return chosen
    family = {files.resolved(fellow): fellow for path in chosen for fellow in walker_files(path, files)}
    is_alone = len(family) == 1 and not heights.stands_alone(read_deposit(chosen, files))
    return paths if is_alone else sorted(family.values(), key=lambda path: path.name)
