"""From an estimator's settings to a space and open runs."""

import os
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from pcavars.cv.estimators.settings import DataSettings
from pcavars.cv.features.coordinates import unplaced_space
from pcavars.cv.features.requests import Columns, argument_space, internal_space
from pcavars.cv.features.wholeness import with_walk, with_whole_pairs
from pcavars.cv.frames.opening import open_runs, open_table, warn_if_rescaled, watched
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.cv.spaces.spaces import Space
from pcavars.io.atoms import NO_ATOMS
from pcavars.io.execution.engine import Engine
from pcavars.io.formats.tables.colvar import is_colvar
from pcavars.io.snapshots import Snapshots
from pcavars.io.topology.topology import DEFAULT_SELECTION, Topology
from pcavars.io.trajectory.agreement import ValueJudge
from pcavars.io.trajectory.readers import XyzReader
from pcavars.io.trajectory.runs import Run
from pcavars.io.trajectory.sources import FrameSource, ReadOptions
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, collected_warnings
from pcavars.support.items import as_list, is_mdanalysis, numeric_array

_SHORTEST_BOND = 0.1  # nm


class TrainingSetup(NamedTuple):
    """`masses` (D,) weight the features. A space of coordinates has no target yet.

    most_solved: if not zero, the method sees at most this many features at once.
    """

    space: Space
    runs: list[Run]
    masses: Floats
    most_solved: int = 0

    @property
    def n_frames(self) -> int:
        return sum(map(len, self.runs))

    @property
    def solved_size(self) -> int:
        return min(self.space.size, self.most_solved or self.space.size)

    def judge(self, engine: Engine) -> ValueJudge:
        return ValueJudge(partial(_rough_features, self.space), engine)


def set_up(settings: DataSettings, options: ReadOptions, engine: Engine) -> TrainingSetup:
    items = as_list(settings.data)
    first = items[0]
    is_path = isinstance(first, str | os.PathLike)
    if settings.features is None and settings.topology is None and not is_mdanalysis(first):
        is_table = is_colvar(first) if is_path else numeric_array(first).ndim < 3
    else:
        is_table = isinstance(settings.features, Columns)
    if is_table or settings.features is not None:
        _refuse_coordinate_settings(settings, is_table)
    if is_table:
        request = settings.features if isinstance(settings.features, Columns) else Columns()
        table = open_table(first, request.names, options.keep_repeats)
        columns = argument_space(request, table)
        runs = open_runs([table, *items[1:]], NO_ATOMS, columns.names, options, engine)
        return TrainingSetup(columns, runs, np.ones(columns.size))

    topology, selected = choose_atoms(first, settings.topology, settings.select, settings.index)
    first_group = first.atoms if is_mdanalysis(first) and settings.topology is None else None
    sources = [FrameSource(item, first_group) for item in items]
    first_frame = partial(first_frame_of, sources[0], topology, options, engine)
    if settings.features is not None:
        requests = settings.features if isinstance(settings.features, list | tuple) else [settings.features]
        internal = internal_space(requests, topology, selected, settings.pbc, first_frame)
        internal = with_whole_pairs(internal, topology, first_frame) if settings.pbc else internal
        runs = open_runs(sources, internal.selection, (), options, engine)
        return TrainingSetup(internal, watched(runs, internal), np.ones(internal.size))

    if settings.fit is False and settings.target is not None:
        raise PcavarsError("a fit target was given, but no fit. Drop one of the two")
    if settings.masses is not None and not settings.mass_weighted:
        raise PcavarsError("masses were given without mass_weighted=True")
    space, masses = chosen_space(topology, selected(), settings.fit, settings.mass_weighted, settings.masses)
    if settings.pbc:
        space = with_walk(space, topology, first_frame)
    runs = open_runs(sources, space.selection, (), options, engine)
    if isinstance(runs[0].reader, XyzReader) and options.length_units is None and len(space.selection) > 1:
        steps = np.diff(space.whole(engine.each(Run.first, runs[:1])[0])[0], axis=0)
        warn_if_rescaled(runs[0].name, np.linalg.norm(steps, axis=1).min(), 1.5 * _SHORTEST_BOND)
    return TrainingSetup(space, watched(runs, space), masses)


def choose_atoms(data: Any, source: Any, select: Any, index: Any) -> tuple[Topology, Any]:
    """The topology of one entry of the data, and a function that gives the ascending indices of the selection."""
    is_array = not is_mdanalysis(data) and not isinstance(data, str | os.PathLike)
    within = data if is_mdanalysis(data) and data is not data.universe and source is None else None
    if source is None and is_array:
        shape = numeric_array(data).shape
        if len(shape) < 2 or shape[-1] != 3 or not shape[-2]:
            raise PcavarsError(f"expected positions of shape (frames, atoms, 3), found {shape}")
        topology, default = Topology.anonymous(shape[-2]), "all"
    else:
        topology = Topology(data if source is None else source, index)
        default = DEFAULT_SELECTION if within is None else "all"

    @cache
    def selected(usual: str = default) -> Ints:
        return np.unique(topology.select(usual if select is None else select, within))

    return topology, selected


def chosen_space(
    topology: Topology, analysed: Ints, fit: Any, mass_weighted: bool, given_masses: Any = None
) -> tuple[Coordinates, Floats]:
    """A space without target or walk, and the masses (D,) of its features. `fit` is as for `DataSettings`."""
    if isinstance(fit, bool) or fit is None:
        fitted = None if fit is False else analysed
    else:
        fitted = np.unique(topology.select(fit))
    indices = analysed if fitted is None else np.union1d(analysed, fitted)
    masses = topology.masses(indices, given_masses) if mass_weighted else np.ones(len(indices))
    space = unplaced_space(topology.selection(indices), analysed, fitted, masses)
    return space, np.repeat(masses[space.analysed], 3)


def first_frame_of(
    source: FrameSource, topology: Topology, options: ReadOptions, engine: Engine, atoms: Ints
) -> Snapshots:
    """A `FirstFrame`, once all but the atoms are bound."""
    with collected_warnings():  # the runs are opened again, and warn then
        return engine.each(Run.first, open_runs([source], topology.selection(atoms), (), options, engine)[:1])[0]


def _refuse_coordinate_settings(settings: DataSettings, is_table: bool) -> None:
    given = {
        "mass weighting": settings.mass_weighted,
        "a fit": not isinstance(settings.fit, bool) or settings.target is not None,
        "a selection": is_table and settings.select is not None,
    }
    for name, is_given in given.items():
        if is_given:
            raise PcavarsError(
                f"{name} applies to coordinates, not to {'columns' if is_table else 'distances, angles and contacts'}"
            )


def _rough_features(space: Space, frames: Snapshots) -> Floats:
    """Features before there is a fit target: the first of these frames stands in."""
    if isinstance(space, Coordinates):
        space = replace(space, target=space.whole(frames.take([0]))[0])
    return space.features(frames)
