"""The hills of one run's metadynamics: finding them, and how many of them each row of its table felt."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.energy.biases.anchors import Anchors, anchors_of, lies_on_rows, locate
from pcavars.energy.biases.kind import HillHistory
from pcavars.energy.hills import heights
from pcavars.energy.hills.deposits import Deposit, parallel_bias, read_deposit, with_input_settings
from pcavars.energy.hills.walkers import walker_files
from pcavars.energy.records.potentials import Frames
from pcavars.energy.records.record import RunRecord
from pcavars.io.formats.language.action import Action
from pcavars.io.formats.language.plumed_input import without_keyword
from pcavars.io.formats.tables.hills import hill_variables
from pcavars.io.timeline import elapsed, print_rounding
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing

# On how many rows the printed bias is compared with the hills: for all walkers together, and for each.
_PROBED_IN_ALL = 480
_FEWEST_PROBED = 10
_MOST_PROBED = 60
_EXACT = 0.1  # a mean misfit so small that no other order of the hills need be tried


class HillOrder(NamedTuple):
    """One way in which a run may have met its `hills`: in their order, with each row having `felt` (T,) so many."""

    hills: "RunHills"
    felt: Ints


class HillFit(NamedTuple):
    """A `history` of hills that gives the printed bias, and its mean `misfit`, of which 1 is the most that fits."""

    misfit: float
    history: HillHistory


@dataclass(frozen=True, eq=False)
class RunHills:
    """The hills of one metadynamics, beside the table of the run that felt them.

    Attributes:
        deposits: One set of hills for METAD, and one for each variable of PBMETAD.
        record: The run.
        anchors: The rows on which the first set lies, if the table could tell that when the hills were found.
    """

    deposits: Sequence[Deposit]
    record: RunRecord
    anchors: Anchors | None

    @classmethod
    def find(cls, action: Action, record: RunRecord) -> "RunHills":
        """Find and read the hills of a METAD or a PBMETAD, or raise with the reason why they cannot be had."""
        if action.has("PF0"):
            raise PcavarsError("pcavars does not read the hills of partitioned families (PF0)")
        variables_by_file = [action.arguments]
        if action.facts.is_parallel:
            variables_by_file = [[name] for name in action.arguments]
        deposits = []
        for slot, (name, variables) in enumerate(zip(action.bias_files, variables_by_file, strict=False)):
            paths = _hill_files(name, variables, action, record)
            deposits.append(_felt_deposit(paths, action, record, slot))
        return cls.anchored(deposits, record)

    @classmethod
    def anchored(cls, deposits: Sequence[Deposit], record: RunRecord) -> "RunHills":
        """Set hills beside a run's table, and find the rows on which they lie."""
        return cls(deposits, record, anchors_of(deposits[0].hills, record))

    def on(self, record: RunRecord) -> "RunHills":
        """Return these hills beside a later record of the same run, which may have more columns and fewer rows."""
        return replace(self, record=record)

    @property
    def first(self) -> Deposit:
        """The hills of METAD, or those along the first variable of PBMETAD."""
        return self.deposits[0]

    @property
    def file_names(self) -> str:
        """The names of the first few files of these hills, for a message."""
        return listing((os.path.basename(file) for deposit in self.deposits for file in deposit.files), 4)

    @property
    def may_be_own(self) -> bool:
        """Whether these may be the run's hills. They are not if they share times with its table, but lie on no row."""
        return self.anchors is None or len(self.anchors.rows) > 0

    @property
    def are_variables_printed(self) -> bool:
        """Whether the table gives all variables of the hills, so that their bias can be computed on its rows."""
        return all(self.record.variables(deposit.hills.names) for deposit in self.deposits)

    def points(self, frames: Frames) -> list[Floats] | None:
        """Return for each set of hills the values (R, n) of its variables on R frames; None if one is not printed."""
        points = []
        for deposit in self.deposits:
            variables = self.record.variables(deposit.hills.names)
            if variables is None:
                return None
            points.append(np.nan_to_num(frames.points(variables)))
        return points

    def energy(self, frames: Frames, felt: Ints | None, thermal_energy: float) -> Floats:
        """Return the bias (R,) on R frames, of which each `felt` (R,) so many hills, or all if that is None."""
        all_points = self.points(frames) or ()
        sums = [deposit.at(points, felt) for deposit, points in zip(self.deposits, all_points, strict=True)]
        return parallel_bias(np.array(sums), thermal_energy)

    def excess(self, printed: Floats, felt: Ints | None, thermal_energy: float) -> Floats:
        """Return the `printed` (T,) bias less that of the hills on a sample of rows, scaled so that under 1 they agree.

        `felt` (T,) says how many hills each row felt. If it is None, each felt all.
        """
        walkers = len(self.first.hills.files)
        frames = self.record.frames.thinned(int(np.clip(_PROBED_IN_ALL // walkers, _FEWEST_PROBED, _MOST_PROBED)))
        printed = printed[frames.rows]
        if felt is not None:
            felt = felt[frames.rows]
        computed = self.energy(frames, felt, thermal_energy)
        # Grids smooth the hills, a kill loses the last ones, and walkers read each other's late.
        highest_hill = max(np.abs(deposit.hills.deposited).max() for deposit in self.deposits)
        tolerance = 0.05 * np.abs(printed).max() + 3 * highest_hill + 1e-12
        return (printed - computed) / tolerance

    def orders(self) -> Iterator[HillOrder]:
        """Yield the ways in which the run may have met its hills.

        The first goes by the clocks. The others go by the rows on which hills lie, for clocks that began anew.
        """
        times = self.record.table.times
        if times is not None:
            felt = np.searchsorted(self.first.elapsed_times, elapsed(times) - print_rounding(times))
            yield HillOrder(self, felt)
        yield from self.order_by_anchors()
        if self.first.is_shared:
            as_written = [deposit.by_wall_clock for deposit in self.deposits]
            yield from RunHills.anchored(as_written, self.record).order_by_anchors()

    def order_by_anchors(self) -> Iterator[HillOrder]:
        """Yield these hills with how many each row felt, going by the rows on which they lie, if there are any."""
        if self.anchors is None or len(self.anchors.rows) == 0:
            return
        laid = np.maximum.accumulate(self.anchors.hills)
        all_rows = np.arange(len(self.record.table.values))
        felt = np.interp(all_rows, self.anchors.rows, laid, right=laid[-1] + 1)
        yield HillOrder(self, np.ceil(felt).astype(np.int64))

    def best_fit(self, printed: Floats, thermal_energy: float) -> HillFit | None:
        """Return the history of the hills that gives the `printed` (T,) bias most closely; None if none gives it."""
        best_order = None
        best_misfit = np.inf
        for order in self.orders():
            misfits = np.abs(order.hills.excess(printed, order.felt, thermal_energy))
            misfit = float(misfits.mean())
            if np.quantile(misfits, 0.9) < 1 and (best_order is None or misfit < best_misfit):
                best_order = order
                best_misfit = misfit
            if misfit < _EXACT:
                break
        if best_order is None:
            return None
        return HillFit(best_misfit, best_order.hills.history(best_order.felt))

    def history(self, felt: Ints | None) -> HillHistory:
        """Return these hills with their variables on all rows, of which each `felt` (T,) so many, if that is known."""
        return HillHistory(self.deposits, self.points(self.record.all_frames), felt)


def _felt_deposit(paths: Sequence[Path], action: Action, record: RunRecord, slot: int) -> Deposit:
    """Read files of hills as the bias `action` felt them. All of its walkers get the very same object.

    `slot` is the place of the hills' variable among those of PBMETAD, and 0 for METAD.
    """
    files = record.files
    description = None if action.is_inferred else record.description

    def read() -> Deposit:
        """Read the hills, and add what only the input tells of them, such as the grid from which they started."""
        deposit = read_deposit(paths, files)
        if action.facts.is_parallel:
            deposit = deposit.as_parallel()
        if description is None:
            return deposit
        hills = deposit.hills._replace(boxed=action.has("GRID_MIN"))
        return with_input_settings(Deposit(hills), action, description, slot, files)

    settings = None
    grid_folder = None
    if description is not None:
        settings = without_keyword(action.statement, "WALKERS_ID")
        if action.has("GRID_RFILE") or action.has("GRID_RFILES"):
            grid_folder = description.folder
    return files.once(("felt", action.name, settings, grid_folder, *map(files.resolved, paths)), read)


def _hill_files(name: str, variables: Sequence[str], action: Action, record: RunRecord) -> Sequence[Path]:
    """Return the files of the hills on these `variables` that a bias `action` calls `name`, with all its walkers'."""
    files = record.files
    paths = _candidate_files(name, variables, action, record)
    # Of the files that the user names for several runs, each run takes its own, and those of its fellow walkers.
    chosen = paths
    if not record.request.walkers:
        chosen = [path for path in paths if lies_on_rows(path, record)] or paths
    if "clock" not in files.table(chosen[0]).names:  # only walkers that read each other's files write that column
        return chosen
    family = {files.resolved(fellow): fellow for path in chosen for fellow in walker_files(path, files)}
    lacks_fellows = len(family) == 1 and not heights.stands_alone(read_deposit(chosen, files))
    if lacks_fellows:
        return paths
    return sorted(family.values(), key=lambda path: path.name)


def _candidate_files(name: str, variables: Sequence[str], action: Action, record: RunRecord) -> list[Path]:
    """Return the files of hills on these `variables` that were given, or else the one that `action` calls `name`."""
    given = action.files or record.request.hills
    paths = [path for path in given if hill_variables(record.files.table(path).names) == tuple(variables)]
    if paths:
        return paths
    if action.is_inferred:
        raise PcavarsError("its hills were not found")
    located = locate(name, variables, action, record, "hills")
    if located is None:
        raise PcavarsError(f"its file {name} is missing")
    return [located]
