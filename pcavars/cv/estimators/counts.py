"""Checks of the numbers of components and features that the user asks for."""

import numpy as np

from pcavars.cv.estimators.setup import TrainingSetup
from pcavars.cv.spaces.base import ScalarSpace, Space
from pcavars.support.errors import PcavarsError


def require_feature_limit(max_features: object, space: Space) -> None:
    """Raise unless `max_features` is a whole number from 1, and the space has features that can be chosen singly."""
    if not isinstance(space, ScalarSpace):
        raise PcavarsError(
            "--max-features chooses among features such as distances, dihedrals or columns. For atoms, use --select"
        )
    if not isinstance(max_features, int | np.integer) or max_features < 1:
        raise PcavarsError(f"expected a whole number of features from 1, found {max_features!r}")


def require_count(n_components: object) -> None:
    """Raise unless the number of components is a whole number from 1, or "all"."""
    if n_components == "all":
        return
    if not isinstance(n_components, int | np.integer) or n_components < 1:
        raise PcavarsError(f"expected a whole number of components from 1, or 'all'; found {n_components!r}")


def require_components(asked: int, existing: int, n_frames: int, n_features: int) -> None:
    """Raise if more components are asked for than exist. The message names the numbers of frames and features."""
    if asked > existing:
        raise PcavarsError(
            f"{asked} components were asked for, but only {existing} exist: there are {n_frames} frames of "
            f"{n_features} features, and a fit or a constant feature takes some away. "
            f"Ask for at most {existing} with -n"
        )


def require_possible(asked: object, setup: TrainingSetup) -> None:
    """Raise, before the frames are read, if more components are `asked` for than the frames and features can give."""
    if not isinstance(asked, int | np.integer):
        return
    space = setup.space
    possible = min(setup.n_frames - 1, space.degrees_of_freedom)
    require_components(int(asked), possible, setup.n_frames, space.size)
