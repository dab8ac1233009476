"""The frames to pick from, with their values: computed by a CV, or taken from the rows of a table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.cv.frames.opening import open_runs, open_runs_for
from pcavars.cv.picking.traces import read_traces, refusing_misfits, require_traced_order, traced_rows
from pcavars.cv.spaces.projector import Projector
from pcavars.energy.records.columns import bias_components, variable_columns
from pcavars.energy.reweighting.frames import paired_tables
from pcavars.io.execution.engine import Engine
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.topology.topology import Topology
from pcavars.io.trajectory.agreement import ValueJudge, distance_judge
from pcavars.io.trajectory.pairing import Pairing, check_tables_match_runs
from pcavars.io.trajectory.runs import Run
from pcavars.io.trajectory.sources import ReadOptions
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing, number_of, warn

SCORE_NAME = re.compile(r"(.*(?:pc|tic|ld|eig-))\d+")  # the group is what the scores of one model share
ONE_TABLE = (
    "SOURCE is one table. For several runs, give the model in its place, or the table that 'pcavars project' writes "
    "for all their trajectories"
)
_COUNTERS = ("file", "frame", "run")
# The atoms by whose motions a table's rows are paired with frames: the first of these selections that has enough.
_WITNESSES = ("(protein or nucleic) and not name H*", "not water and not name H*")
_FEWEST_WITNESSES = 4
_MOST_WITNESSES = 200


@dataclass(frozen=True, eq=False)
class Candidates:
    """The T frames that can be picked.

    Attributes:
        table: A row of values for each.
        places: (T,) the place of each among the chosen frames of all `runs`, of which some may have no values.
        runs: The trajectories.
        judge: It tells whether the rows of a COLVAR file belong to these frames.
        variables: The columns that describe the system, and not a bias or the bookkeeping.
        scores: Those among them that are the scores of a model.
        source: The whole table that gave the values; None if a CV did.
        source_rows: The row there of each chosen frame of all `runs`, or -1; None if a CV gave the values.
    """

    table: Colvar
    places: Ints
    runs: Sequence[Run]
    judge: ValueJudge
    variables: tuple[str, ...]
    scores: tuple[str, ...]
    source: Colvar | None = None
    source_rows: Ints | None = None

    def __len__(self) -> int:
        return len(self.places)

    def values(self, names: Sequence[str]) -> Floats:
        """Return the values (T, n) of the n columns with these names."""
        return self.table.values[:, self.table.slots(names)]

    def periods(self, names: Sequence[str]) -> Floats:
        """Return the periods (n,) of the n columns with these names; zero for one that has none."""
        return self.table.periods[self.table.slots(names)]

    def with_numbers_in(self, names: Sequence[str]) -> "Candidates":
        """Return only the frames that have a finite number in each of these columns, and warn of any others."""
        is_finite = np.isfinite(self.values(names)).all(axis=1)
        if is_finite.all():
            return self
        if not is_finite.any():
            raise PcavarsError(f"{self.table.file} has no frame with numbers for {listing(names)}. Use other columns")
        lacking = number_of(int((~is_finite).sum()), "frame")
        warn(f"{self.table.file}: left out {lacking} with NaN or infinity in {listing(names)}")
        table = self.table._replace(values=self.table.values[is_finite])
        return replace(self, table=table, places=self.places[is_finite])

    def frame(self, index: int) -> Run:
        """Return a run that holds only the candidate with this index."""
        place = int(self.places[index])
        for run in self.runs:
            if place < len(run):
                return run.subset([place])
            place -= len(run)
        raise IndexError(index)


def projected_frames(
    projector: Projector, name: str, trajectories: Any, options: ReadOptions, engine: Engine
) -> Candidates:
    """Compute the values of the CV called `name` in one pass over the trajectories, which reads only its atoms."""
    if projector.atomic is None or projector.argument_names:
        raise PcavarsError(
            f"{name} takes the columns {listing(projector.argument_names)}, which a trajectory does not have. Write "
            "its scores to a table with 'pcavars project', and give that table in its place"
        )
    runs = open_runs_for(projector, trajectories, options, engine)
    values = np.concatenate(list(engine.stream(runs, projector.values)))
    table = Colvar(name, projector.columns, values, np.zeros(len(projector.columns)))
    judge = ValueJudge(projector.atomic.rough_features, engine)
    return Candidates(table, np.arange(len(values)), runs, judge, projector.columns, projector.labels)


def tabulated_frames(
    table: Colvar, trajectories: Any, topology: Topology, options: ReadOptions, first_row: int | None, engine: Engine
) -> Candidates:
    """Pair the frames of the trajectories with the rows of a table: as its comments state, or else as reweighting does.

    Only a few frames are read, to see that the table's values follow them. `first_row` is the row of the first frame,
    if the user has given it. A frame that has no row is no candidate.
    """
    traces = read_traces(Path(table.file)) if first_row is None else []
    # Structures that name their own atoms may have none in common, and the comments need none.
    is_ensemble = bool(traces) and options.topology is None and len(trajectories) > 1
    if is_ensemble:
        first_atoms = np.arange(min(_FEWEST_WITNESSES, len(topology)))
        runs, judge = _runs_of_atoms(trajectories, topology, first_atoms, replace(options, match="position"), engine)
    else:
        runs, judge = witnessed_runs(trajectories, topology, options, engine)
    rows_by_run = traced_rows(traces, len(table.values), runs)
    if rows_by_run is None:
        try:
            with refusing_misfits(traces):
                _, pairings = paired_tables([table], runs, first_row, judge)
        except PcavarsError as error:
            cure = f"{ONE_TABLE}. For one run,"
            message = str(error).replace("Give one COLVAR file for each trajectory, or", cure)
            if len(runs) == 1 and "residual" in table.names and not bias_components(table.names):
                message = f"{message.rstrip('.')}. If 'pcavars project' wrote it, give the model in its place"
            raise PcavarsError(message) from None
        rows_by_run = [pairing.rows for pairing in pairings]
    else:
        require_traced_order(table, runs, rows_by_run)
        if not is_ensemble:
            check_tables_match_runs(runs, [table], [Pairing(0, rows) for rows in rows_by_run], judge)
    rows = np.concatenate(rows_by_run)
    places = np.flatnonzero(rows >= 0)
    if not len(places):
        raise PcavarsError(f"{table.file} has no row for any of the chosen frames. Check --start, --stop and --step")

    bookkeeping = (*_COUNTERS, table.settings.get("weights"))
    variables = tuple(name for name in variable_columns(table.names) if name not in bookkeeping)
    scores = tuple(name for name in variables if SCORE_NAME.fullmatch(name))
    paired = table._replace(values=table.values[rows[places]], restarts=())
    return Candidates(paired, places, runs, judge, variables, scores, table, rows)


def witnessed_runs(
    trajectories: Any, topology: Topology, options: ReadOptions, engine: Engine
) -> tuple[list[Run], ValueJudge]:
    """Open trajectories for some atoms of the solute. Return them with a judge of which rows follow those atoms."""
    return _runs_of_atoms(trajectories, topology, _witness_atoms(topology), options, engine)


def _runs_of_atoms(
    trajectories: Any, topology: Topology, indices: Ints, options: ReadOptions, engine: Engine
) -> tuple[list[Run], ValueJudge]:
    """Open trajectories for the atoms with these indices. Return them with a judge that goes by their distances."""
    runs = open_runs(trajectories, topology.selection(indices), (), replace(options, topology=None), engine)
    return runs, distance_judge(len(indices), engine)


def _witness_atoms(topology: Topology) -> Ints:
    """Return the indices of some atoms, spread evenly over the solute, whose motions a table's values may follow."""
    indices: Ints = np.arange(len(topology))
    for selection in _WITNESSES:
        try:
            selected = topology.select(selection)
        except PcavarsError:  # it has no such atoms, or no names
            continue
        if len(selected) >= _FEWEST_WITNESSES:
            indices = selected
            break
    return indices[:: -(-len(indices) // _MOST_WITNESSES)]
