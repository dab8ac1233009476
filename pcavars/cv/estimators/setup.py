"""From an estimator's settings to a space and open runs."""

import os
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from pcavars.cv.estimators.common_atoms import (
    LimitedTopology,
    first_lines_of,
    inference_lines,
    left_out_lines,
    why_lacking,
    with_common_torsions,
)
from pcavars.cv.estimators.pool import Pool, topology_of_each
from pcavars.cv.estimators.settings import DataSettings
from pcavars.cv.features.coordinates import unplaced_space
from pcavars.cv.features.requests import Columns, argument_space, internal_space
from pcavars.cv.features.wholeness import with_walk, with_whole_pairs
from pcavars.cv.frames.opening import open_runs, open_table, warn_if_rescaled
from pcavars.cv.spaces.base import Space
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.cv.spaces.internal import Internal
from pcavars.io.atoms import NO_ATOMS, describe
from pcavars.io.execution.engine import Engine
from pcavars.io.formats.structures.reading import in_chain
from pcavars.io.formats.tables.colvar import is_colvar
from pcavars.io.snapshots import Snapshots
from pcavars.io.topology.topology import DEFAULT_SELECTION, Topology
from pcavars.io.trajectory.agreement import ValueJudge
from pcavars.io.trajectory.readers import XyzReader
from pcavars.io.trajectory.runs import Run
from pcavars.io.trajectory.sources import FrameSource, ReadOptions
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, collected_warnings, listing, warn
from pcavars.support.items import as_list, is_mdanalysis, numeric_array

_SHORTEST_BOND = 0.1  # nm


class TrainingSetup(NamedTuple):
    """The features and the open runs of an estimator, before the frames are read.

    Attributes:
        space: What turns a frame into D features. A space of coordinates has no fit target yet.
        runs: The frames to read.
        masses: The masses (D,) that weight the features.
        most_solved: If not zero, the method sees at most this many features at once.
        info: What the model will record of how structures and systems were pooled.
        target: The user's structure to fit to (N, 3) in nm, if it had to be matched by sequence.
    """

    space: Space
    runs: list[Run]
    masses: Floats
    most_solved: int = 0
    info: Mapping[str, Any] = {}
    target: Floats | None = None

    @property
    def n_frames(self) -> int:
        """The number of frames in all runs."""
        return sum(len(run) for run in self.runs)

    @property
    def matrix_bytes(self) -> int:
        """The memory that one covariance matrix takes, of as many features as the method sees at once."""
        size = self.space.size
        if self.most_solved:
            size = min(size, self.most_solved)
        return 8 * size**2

    def judge(self, engine: Engine) -> ValueJudge:
        """Return what tells, from the features of some frames, whether the rows of a table belong to those frames."""
        if "matching" in self.info:
            return ValueJudge(partial(_features_without_helpers, self.space), engine)
        return ValueJudge(self.space.rough_features, engine)


def _features_without_helpers(space: Space, frames: Snapshots) -> Floats:
    """Compute the rough features (T, D) of frames of any system. The helper atoms differ from one to the next."""
    return space.rough_features(frames._replace(positions=frames.positions[:, : len(space.selection)]))


def set_up(settings: DataSettings, options: ReadOptions, engine: Engine) -> TrainingSetup:
    """Choose the features that the settings ask for, and open the runs.

    The features are the columns of tables, internal coordinates such as distances, or the positions of atoms.
    """
    entries = as_list(settings.data)
    first = entries[0]
    is_table = _is_table(settings, first)
    if is_table or settings.features is not None:
        _refuse_coordinate_settings(settings, is_table)
    if is_table:
        return _set_up_columns(settings, entries, options, engine)

    topologies = topology_of_each(entries, settings.topology)
    given_topology = settings.topology
    if isinstance(given_topology, list | tuple):
        given_topology = given_topology[0]
    topology, selected = choose_atoms(first, given_topology, settings.select, settings.index)
    first_group = None
    if is_mdanalysis(first) and given_topology is None:
        first_group = first.atoms
    pool = Pool(entries, topologies, topology, options, engine, settings.chain, first_group)
    if settings.chain is not None:
        table = topology.table_with_segments(np.arange(len(topology)))
        others = np.flatnonzero(~in_chain(table, settings.chain, topology.name))
        topology, selected = _without(topology, selected, others, "--chain asks for another chain")
    if settings.features is not None:
        return _set_up_internal(settings, pool, topology, selected)
    setup = _set_up_coordinates(settings, pool, topology, selected)
    if options.length_units is None and isinstance(setup.space, Coordinates):
        _warn_of_xyz_in_nm(setup.runs[0], setup.space, engine)
    return setup


def _is_table(settings: DataSettings, first_entry: Any) -> bool:
    """Tell whether the data are tables of features and not atoms, by the settings and the data's first entry."""
    if settings.features is not None:
        return isinstance(settings.features, Columns)
    if settings.topology is not None or is_mdanalysis(first_entry):
        return False
    if isinstance(first_entry, str | os.PathLike):
        return is_colvar(first_entry)
    return numeric_array(first_entry).ndim < 3


def _refuse_coordinate_settings(settings: DataSettings, is_table: bool) -> None:
    """Raise if a setting is given that applies only to coordinates, for features that are columns or internal ones."""
    if settings.mass_weighted:
        setting = "mass weighting"
    elif not isinstance(settings.fit, bool) or settings.target is not None or settings.fit_core:
        setting = "a fit"
    elif is_table and (settings.select is not None or settings.chain is not None):
        setting = "a selection"
    else:
        return
    features = "columns" if is_table else "distances, angles and contacts"
    raise PcavarsError(f"{setting} applies to coordinates, not to {features}")


def _set_up_columns(settings: DataSettings, entries: list[Any], options: ReadOptions, engine: Engine) -> TrainingSetup:
    """Choose columns as the features, and open the runs in `entries`, which are COLVAR files or arrays."""
    request = Columns()
    if isinstance(settings.features, Columns):
        request = settings.features
    first_table = open_table(entries[0], request.names, options.keep_repeats)
    space = argument_space(request, first_table)
    runs = open_runs([first_table, *entries[1:]], NO_ATOMS, space.names, options, engine)
    return TrainingSetup(space, runs, np.ones(space.size))


def _set_up_internal(
    settings: DataSettings, pool: Pool, topology: Topology, selected: Callable[..., Ints]
) -> TrainingSetup:
    """Choose the requested distances, angles and contacts that all members of the pool have, and open their runs.

    `selected` gives the indices of the selected atoms in the `topology`.
    """
    requests: Any = settings.features
    if not isinstance(requests, list | tuple):
        requests = [requests]
    space = internal_space(requests, topology, selected, settings.pbc, pool.first_frame)
    asked = space.selection.table["index"]
    missing = pool.match(asked)
    requests, remarks = with_common_torsions(requests, space, pool, missing)
    if len(missing) or remarks:
        common, selected = _without(topology, selected, missing, why_lacking(pool, asked))
        with collected_warnings():  # they were given the first time
            space = internal_space(requests, common, selected, settings.pbc, pool.first_frame)
    listed = np.intersect1d(space.selection.table["index"], missing)
    if len(listed):
        atoms = listing(map(describe, topology.table(listed)))
        raise PcavarsError(f"the features need {atoms} of {topology.name}, but {why_lacking(pool, listed)}")
    if settings.pbc:
        space = with_whole_pairs(space, topology, pool.first_frame)
    return _pooled_setup(space, np.ones(space.size), pool, remarks)


def _set_up_coordinates(
    settings: DataSettings, pool: Pool, topology: Topology, selected: Callable[..., Ints]
) -> TrainingSetup:
    """Choose the positions of the selected atoms that all members of the pool have, and open their runs.

    `selected` gives the indices of those atoms in the `topology`.
    """
    if settings.fit is False and (settings.target is not None or settings.fit_core):
        asked = "a fit on the core was asked for" if settings.fit_core else "a fit target was given"
        raise PcavarsError(f"{asked}, but no fit. Drop one of the two")
    if settings.masses is not None and not settings.mass_weighted:
        raise PcavarsError("masses were given without mass_weighted=True")
    space, masses = coordinate_space(topology, selected(), settings.fit, settings.mass_weighted, settings.masses)
    atoms = space.selection.table["index"]
    missing = pool.match(atoms, settings.target)
    if len(missing):
        reason = why_lacking(pool, atoms)
        if len(atoms) - len(missing) < 3 and space.is_fitted:
            raise PcavarsError(f"a fit needs at least 3 atoms that all structures and systems have, but {reason}")
        common, selected = _without(topology, selected, missing, reason)
        with collected_warnings():  # they were given the first time
            space, masses = coordinate_space(common, selected(), settings.fit, settings.mass_weighted, settings.masses)
    if settings.pbc:
        space = with_walk(space, topology, pool.first_frame)
    setup = _pooled_setup(space, masses, pool, [])
    if pool.target is None:
        return setup
    run = pool.open_member(pool.target, space)[0]
    frame, _ = run.inspected(run.first(), 0)
    return setup._replace(target=frame.positions[0])


def _without(
    topology: Topology, selected: Callable[..., Ints], excluded: Ints, reason: str
) -> tuple[Topology, Callable[..., Ints]]:
    """Return a topology and its function `selected` without the `excluded` atoms. Errors will give this `reason`."""
    limited = LimitedTopology(topology, excluded, reason)
    return limited, lambda *usual: limited.limited(selected(*usual))


def _pooled_setup(space: Coordinates | Internal, masses: Floats, pool: Pool, remarks: list[str]) -> TrainingSetup:
    """Open the pool's runs for a space, and note how they were pooled. `remarks` tell of left-out features."""
    runs = pool.open(space)
    info = pool.describe_runs(runs)
    if pool.has_foreign_members:
        info["matching"] = inference_lines(pool)
        info["left_out"] = [*left_out_lines(pool), *remarks]
    topologies = pool.stored_topologies()
    if info and topologies:
        info["topologies"] = topologies
    if info.get("left_out"):
        warn("\n".join(first_lines_of(info["left_out"])))
    return TrainingSetup(space, runs, masses, info=info)


def _warn_of_xyz_in_nm(run: Run, space: Coordinates, engine: Engine) -> None:
    """Warn if the run is an XYZ file whose atoms, read in Angstrom, lie far closer together than bonded atoms can."""
    if not isinstance(run.files[0].reader, XyzReader) or len(space.selection) < 2:
        return
    first_frame = engine.each(Run.first, [run])[0]
    positions = space.whole(first_frame)[0]
    shortest_step = np.linalg.norm(np.diff(positions, axis=0), axis=1).min()
    warn_if_rescaled(run.name, shortest_step, 1.5 * _SHORTEST_BOND)


def choose_atoms(entry: Any, given_topology: Any, select: Any, index: Any) -> tuple[Topology, Callable[..., Ints]]:
    """Return the topology of one entry of the data, and a function that gives the indices of the selected atoms.

    Args:
        entry: A path, a Universe, an AtomGroup, or an array of positions.
        given_topology: What names the entry's atoms, or None if the entry itself must.
        select: The user's selection, or None for the default. The function takes another default as its argument.
        index: A GROMACS index file, or None.
    """
    within = None
    default = DEFAULT_SELECTION
    if given_topology is not None:
        topology = Topology(given_topology, index)
    elif is_mdanalysis(entry) or isinstance(entry, str | os.PathLike):
        topology = Topology(entry, index)
        if is_mdanalysis(entry) and entry is not entry.universe:  # an AtomGroup is a selection already
            within = entry
            default = "all"
    else:
        shape = numeric_array(entry).shape
        if len(shape) < 2 or shape[-1] != 3 or not shape[-2]:
            raise PcavarsError(f"expected positions of shape (frames, atoms, 3), found {shape}")
        topology = Topology.anonymous(shape[-2])
        default = "all"

    @cache
    def selected(usual: str = default) -> Ints:
        """Return the ascending indices of the atoms that the user selected, or else of the selection `usual`."""
        if select is None:
            return np.unique(topology.select(usual, within))
        return np.unique(topology.select(select, within))

    return topology, selected


def coordinate_space(
    topology: Topology, analysed: Ints, fit: Any, mass_weighted: bool, given_masses: Any = None
) -> tuple[Coordinates, Floats]:
    """Return a space of atomic positions, and the masses (D,) of its features.

    The space has no fit target yet, and no order in which to make its atoms whole.

    Args:
        topology: The system.
        analysed: The indices of the atoms whose positions are the features.
        fit: True or None to superpose those atoms, False for no fit, or a selection of other atoms to superpose.
        mass_weighted: Whether to use masses. Otherwise all are 1.
        given_masses: One mass in u for each atom of the system, in place of the topology's.
    """
    indices = analysed
    if fit is False:
        fitted = None
    elif fit is True or fit is None:
        fitted = analysed
    else:
        fitted = np.unique(topology.select(fit))
        indices = np.union1d(analysed, fitted)
    if mass_weighted:
        masses = topology.masses(indices, given_masses)
    else:
        masses = np.ones(len(indices))
    space = unplaced_space(topology.selection(indices), analysed, fitted, masses)
    return space, np.repeat(masses[space.analysed], 3)


def first_frame_of(
    source: FrameSource, topology: Topology, options: ReadOptions, engine: Engine, atoms: Ints
) -> Snapshots:
    """Read the first chosen frame of a source, for the atoms with the indices `atoms` in the topology."""
    with collected_warnings():  # the runs are opened again, and warn then
        runs = open_runs([source], topology.selection(atoms), (), options, engine)
        return engine.each(Run.first, runs[:1])[0]
