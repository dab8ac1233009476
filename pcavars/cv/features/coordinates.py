"""Setting up a space of fitted coordinates, rounded as the reference file will hold it."""

from dataclasses import replace
from typing import Any

import numpy as np

from pcavars.cv.frames.opening import open_runs
from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import projector_of
from pcavars.cv.spaces.coordinates import Coordinates, Fit
from pcavars.geometry.superpose import best_rotations, centred, is_collinear, standard_orientation
from pcavars.geometry.walk import plan_walk
from pcavars.io.atoms import Selection
from pcavars.io.execution.choice import choose_engine
from pcavars.io.execution.engine import Dataset
from pcavars.io.execution.store import Chunk
from pcavars.io.trajectory.sources import ReadOptions
from pcavars.support.aliases import Data, Floats, Ints
from pcavars.support.errors import PcavarsError, warn
from pcavars.support.items import current_frame

_STILL = 1e-8  # nm: the iterated mean has converged when no coordinate has further to go
_MOST_ITERATIONS = 200
_ROUNDING = 2.5e-4  # nm: an origin this close to the target differs from it by rounding alone


def unplaced_space(selection: Selection, analysed: Ints, fitted: Ints | None, masses: Floats | None) -> Coordinates:
    """A space without target or walk. `analysed` and `fitted` are indices; `masses` (N,) weight the fit."""
    indices = selection.table["index"]
    is_fitted = np.isin(indices, analysed if fitted is None else fitted)
    weights = is_fitted * (1.0 if masses is None else masses)
    if fitted is not None and len(fitted) < 3:
        raise PcavarsError(
            f"a fit needs at least 3 atoms, and the selection has {len(fitted)}. Choose more with --select or --fit "
            "(for a small molecule try --select 'not name H*'), or pass --no-fit"
        )
    kind: Fit = "none" if fitted is None else "optimal"
    target = np.zeros((len(indices), 3))
    return Coordinates(selection, np.isin(indices, analysed), kind, weights, target, np.zeros(0, np.int64))


def with_target_walk(space: Coordinates) -> Coordinates:
    """Add a walk through the space's own atoms, planned on its target."""
    chains = np.unique(space.selection.table["chain"], return_inverse=True)[1]
    return replace(space, walk=plan_walk(space.target, None, chains, np.arange(len(chains))))


def with_target(space: Coordinates, structure: Floats) -> Coordinates:
    """Set the target to a structure (N, 3), centred and rounded to the columns of a PDB file."""
    target = centred(structure, space.shares)
    if space.fit == "optimal":
        require_plane(target, space)
    step = 1e-5 if np.abs(target).max() < 9.9 else 1e-4
    grid, fitted = np.rint(target / step), space.fit_weights > 0
    if np.ptp(space.fit_weights[fitted]) == 0:
        # Carry each rounding error on to the next atom. The centre then stays exactly zero, and PLUMED 2.10,
        # which centres and then keeps six digits, loses nothing.
        grid[fitted] = np.diff(np.rint(np.cumsum(target[fitted] / step, axis=0)), axis=0, prepend=0.0)
    return replace(space, target=grid * step)


def require_plane(structure: Floats, space: Coordinates) -> None:
    if is_collinear(structure, space.shares):
        raise PcavarsError("the fit atoms lie on one line, so the fit cannot fix the rotation. Add atoms with --fit")


def fit_frames(data: Dataset, space: Coordinates, given: Floats | None) -> Coordinates:
    """Turn rows of whole positions into features, fitted to `given` (N, 3) or to their iterated mean."""
    size = len(space.selection)
    if space.fit == "none":
        mean = data.total(lambda chunk: chunk.weights @ chunk.frames()).reshape(size, 3)
    elif given is None:
        mean = _iterated_mean(data, space)
    else:
        # Atoms outside the fit get their mean position, which keeps the origin near the target.
        given = centred(given, space.shares)
        mean = np.where(space.fit_weights[:, None] > 0, given, _fitted_mean(data, given, space.shares))
    space = with_target(space, mean)
    data.replace(lambda rows: space.flattened(space.fitted(rows.reshape(len(rows), size, 3))), space.size)
    return space


def settled(model: Model) -> Model:
    """Where the origin is the target but for rounding, move it into the subspace through the target.

    No score changes, and PLUMED's RMSD from the target then gives the residual with no further term.
    """
    space = model.space
    if not isinstance(space, Coordinates) or space.fit == "none":
        return model
    target = space.flattened(space.centred_target)
    if np.abs(model.origin - target).max() > _ROUNDING:
        return model
    projector = projector_of(model)
    scores = projector.coefficients @ (model.origin - target)
    return replace(model, origin=target + scores @ projector.gram @ projector.coefficients / model.masses)


def read_structure(structure: Data, space: Coordinates, options: ReadOptions | None = None) -> Floats:
    """The space's atoms (N, 3), whole, in the first frame of a structure, or in a Universe's current frame."""
    options = replace(options or ReadOptions(), frames=[current_frame(structure)], box=None, format=None)
    return space.whole(open_runs([structure], space.selection, (), options, choose_engine())[0].first())[0]


def _iterated_mean(data: Dataset, space: Coordinates) -> Floats:
    shares = space.shares
    mean = centred(data.first_row().reshape(-1, 3), shares)
    require_plane(mean, space)
    change = 0.0
    for _ in range(_MOST_ITERATIONS):
        previous, mean = mean, _fitted_mean(data, mean, shares)
        last_change, change = change, np.abs(mean - previous)[shares > 0].max()
        # The changes shrink geometrically, so all that is still to come adds up to change^2 / (last - change).
        if change < _STILL or change**2 < _STILL * (last_change - change):
            break
    else:
        warn(f"the mean structure still moved after {_MOST_ITERATIONS} fits. Fit on a more rigid part with --fit")
    require_plane(mean, space)
    return standard_orientation(mean)


def _fitted_mean(data: Dataset, target: Floats, shares: Floats) -> Floats:
    def part(chunk: Chunk) -> Any:
        frames = chunk.frames().reshape(len(chunk.weights), -1, 3)
        turns = best_rotations(frames, target, shares) * chunk.weights[:, None, None]
        # One matrix product in place of rotating every frame: sum_t x_tia R_tab is a trace over a.
        return (turns.reshape(-1, 9).T @ chunk.frames()).reshape(3, 3, -1, 3)

    return centred(np.einsum("abia->ib", data.total(part, data.rows_in_view)), shares)
