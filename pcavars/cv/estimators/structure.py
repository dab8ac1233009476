"""What the methods that start from one structure share."""

from functools import partial
from typing import Any

from pcavars.cv.estimators.setup import choose_atoms, chosen_space, first_frame_of
from pcavars.cv.features.coordinates import read_structure, with_target
from pcavars.cv.features.wholeness import with_walk
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.io.execution.choice import choose_engine
from pcavars.io.trajectory.sources import FrameSource, ReadOptions
from pcavars.support.aliases import Floats, PathLike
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
) -> tuple[Coordinates, Floats]:
    """A space whose target is the structure, and the masses (D,) of its features."""
    atoms, selected = choose_atoms(structure, topology, select, index)
    space, masses = chosen_space(atoms, selected(), fit, mass_weighted)
    source = structure.universe if is_mdanalysis(structure) and topology is None else structure
    options = ReadOptions(frames=[current_frame(source)], chain=None if topology is None else chain)
    if pbc:
        first_frame = partial(first_frame_of, FrameSource(source), atoms, options, choose_engine())
        space = with_walk(space, atoms, first_frame)
    return with_target(space, read_structure(source, space, options)), masses
