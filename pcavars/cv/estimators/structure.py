"""What the methods that start from one structure share."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pcavars.cv.estimators.setup import choose_atoms, coordinate_space, first_frame_of
from pcavars.cv.features.coordinates import read_structure, with_target
from pcavars.cv.features.wholeness import with_walk
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.io.execution.choice import choose_engine
from pcavars.io.trajectory.sources import FrameSource, ReadOptions
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import PcavarsError
from pcavars.support.items import current_frame, is_mdanalysis


def space_around(
    structure: Any,
    topology: Any,
    select: Any,
    fit: Any,
    mass_weighted: bool,
    pbc: bool,
    index: PathLike | None,
    chain: str | None,
    left_out: Sequence[int] = (),
) -> tuple[Coordinates, Floats]:
    """Return a space of coordinates whose fit target is the structure, and the masses (D,) of its features.

    The arguments are as for `direction`. The structure's own atoms are the system, unless `topology` is given.
    The atoms with the indices `left_out` are neither analysed nor fitted.
    """
    system, selected = choose_atoms(structure, topology, select, index)
    if fit is not None and not isinstance(fit, bool):
        fit = np.setdiff1d(system.select(fit), np.array(left_out, int))
    analysed = np.setdiff1d(selected(), np.array(left_out, int))
    if not len(analysed):
        raise PcavarsError("the structures have none of the selected atoms in common. Choose others with --select")
    space, masses = coordinate_space(system, analysed, fit, mass_weighted)
    if topology is None:
        chain = None  # it serves only to match the structure to another system
        if is_mdanalysis(structure):
            structure = structure.universe
    options = ReadOptions(frames=[current_frame(structure)], chain=chain)
    if pbc:
        first_frame = partial(first_frame_of, FrameSource(structure), system, options, choose_engine())
        space = with_walk(space, system, first_frame)
    return with_target(space, read_structure(structure, space, options)), masses
