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

_MEAN_TOLERANCE = 1e-8  # nm: the iterated mean has converged when no coordinate has further to go
_MOST_ITERATIONS = 200
_ROUNDING = 2.5e-4  # nm: an origin this close to the target differs from it by rounding alone
# The eight columns of a PDB coordinate hold four decimals of an Angstrom below 100 Angstrom, and three beyond.
_FINE_STEP = 1e-5  # nm
_COARSE_STEP = 1e-4  # nm
_FINE_RANGE = 9.9  # nm


def unplaced_space(selection: Selection, analysed: Ints, fitted: Ints | None, masses: Floats | None) -> Coordinates:
    """Build a space of coordinates that has no fit target and no walk yet.

    Args:
        selection: All N atoms that are analysed or fitted.
        analysed: The indices in the system of the atoms that give features.
        fitted: The indices of the atoms that are superposed, or None for no fit.
        masses: The weights (N,) of the atoms in the fit, or None for equal weights.
    """
    if fitted is not None and len(fitted) < 3:
        raise PcavarsError(
            f"a fit needs at least 3 atoms, and the selection has {len(fitted)}. Choose more with --select or --fit "
            "(for a small molecule try --select 'not name H*'), or pass --no-fit"
        )
    indices = selection.table["index"]
    is_analysed = np.isin(indices, analysed)
    fit: Fit = "none"
    weights = is_analysed.astype(float)  # without a fit, the weights only define a centre
    if fitted is not None:
        fit = "optimal"
        weights = np.isin(indices, fitted).astype(float)
    if masses is not None:
        weights *= masses
    no_target = np.zeros((len(indices), 3))
    no_walk = np.zeros(0, np.int64)
    return Coordinates(selection, is_analysed, fit, weights, no_target, no_walk)


def with_target_walk(space: Coordinates) -> Coordinates:
    """Return the space with a walk that makes it whole through its own atoms, planned on its target."""
    _, chains = np.unique(space.selection.table["chain"], return_inverse=True)
    return replace(space, walk=plan_walk(space.target, None, chains, np.arange(len(chains))))


def with_target(space: Coordinates, structure: Floats) -> Coordinates:
    """Return the space with a structure (N, 3) in nm as its target, centred and rounded as a PDB file holds it."""
    target = centred(structure, space.shares)
    if space.fit == "optimal":
        require_plane(target, space)
    step = _FINE_STEP if np.abs(target).max() < _FINE_RANGE else _COARSE_STEP
    in_steps = np.rint(target / step)
    is_fitted = space.fit_weights > 0
    if np.ptp(space.fit_weights[is_fitted]) == 0:
        # Carry each rounding error on to the next atom. The centre then stays exactly zero, and PLUMED 2.10,
        # which centres and then keeps six digits, loses nothing.
        running_sums = np.rint(np.cumsum(target[is_fitted] / step, axis=0))
        in_steps[is_fitted] = np.diff(running_sums, axis=0, prepend=0.0)
    return replace(space, target=in_steps * step)


def require_plane(structure: Floats, space: Coordinates) -> None:
    """Raise if the space's fit atoms lie on one line in this structure (N, 3), which leaves the rotation open."""
    if is_collinear(structure, space.shares):
        raise PcavarsError("the fit atoms lie on one line, so the fit cannot fix the rotation. Add atoms with --fit")


def fit_frames(data: Dataset, space: Coordinates, given: Floats | None) -> Coordinates:
    """Fit the frames of a dataset in place, and return the space with the target that they were fitted to.

    Args:
        data: Rows of whole positions (3 N), which are replaced by rows of features.
        space: The space, as yet without a target.
        given: The structure (N, 3) to fit to, or None for the iterated mean of the frames.
    """
    n_atoms = len(space.selection)
    if not space.is_fitted:
        target = data.total(lambda chunk: chunk.weights @ chunk.frames()).reshape(n_atoms, 3)
    elif given is None:
        target = _iterated_mean(data, space)
    else:
        # Atoms outside the fit get their mean position, which keeps the origin near the target.
        given = centred(given, space.shares)
        target = np.where(space.fit_weights[:, None] > 0, given, _fitted_mean(data, given, space.shares))
    space = with_target(space, target)
    data.replace(lambda rows: space.flattened(space.fitted(rows.reshape(len(rows), n_atoms, 3))), space.size)
    return space


def with_origin_on_target(model: Model) -> Model:
    """Move a model's origin into the subspace through its fit target, if the two differ by rounding alone.

    No score changes, and PLUMED's RMSD from the target then gives the residual with no further term.
    Any other model is returned as it is.
    """
    space = model.space
    if not isinstance(space, Coordinates) or not space.is_fitted:
        return model
    target = space.flattened(space.centred_target)
    if np.abs(model.origin - target).max() > _ROUNDING:
        return model
    projector = projector_of(model)
    scores = projector.coefficients @ (model.origin - target)
    return replace(model, origin=target + scores @ projector.gram @ projector.coefficients / model.masses)


def read_structure(structure: Data, space: Coordinates, options: ReadOptions | None = None) -> Floats:
    """Read the space's atoms (N, 3), made whole, from a structure's first frame or a Universe's current frame."""
    options = replace(options or ReadOptions(), frames=[current_frame(structure)], box=None, format=None)
    run = open_runs([structure], space.selection, (), options, choose_engine())[0]
    return space.whole(run.first())[0]


def _iterated_mean(data: Dataset, space: Coordinates) -> Floats:
    """Find the mean structure (N, 3) by fitting all frames to the last mean, until that stays the same.

    The rows of `data` are whole positions. The result is centred, and turned to a standard orientation.
    """
    shares = space.shares
    mean = centred(data.first_row().reshape(-1, 3), shares)
    require_plane(mean, space)
    last_change = 0.0
    for _ in range(_MOST_ITERATIONS):
        last_mean = mean
        mean = _fitted_mean(data, last_mean, shares)
        change = np.abs(mean - last_mean)[shares > 0].max()
        # The changes shrink geometrically, so all that is still to come adds up to change^2 / (last - change).
        if change < _MEAN_TOLERANCE or change**2 < _MEAN_TOLERANCE * (last_change - change):
            break
        last_change = change
    else:
        warn(f"the mean structure still moved after {_MOST_ITERATIONS} fits. Fit on a more rigid part with --fit")
    require_plane(mean, space)
    return standard_orientation(mean)


def _fitted_mean(data: Dataset, target: Floats, shares: Floats) -> Floats:
    """Give the centred, weighted mean (N, 3) of the frames of `data`, each rotated onto the `target` (N, 3).

    `shares` (N,) are the atoms' weights in the fit.
    """

    def summed_products(chunk: Chunk) -> Any:
        """Sum R_ab x_ic over the chunk's weighted frames x and their rotations R, as an array [a, b, i, c]."""
        frames = chunk.frames().reshape(len(chunk.weights), -1, 3)
        rotations = best_rotations(frames, target, shares) * chunk.weights[:, None, None]
        return (rotations.reshape(-1, 9).T @ chunk.frames()).reshape(3, 3, -1, 3)

    # One matrix product in place of rotating every frame: the sum of x_ia R_ab is its trace over a and c.
    products = data.total(summed_products, data.rows_in_view)
    return centred(np.einsum("abia->ib", products), shares)
