"""What the methods that start from one structure share."""

from typing import Any

import numpy as np

from pcavars.aliases import Floats, PathLike
from pcavars.estimators.coordinates import read_structure, unplaced_space, with_target, with_walk
from pcavars.estimators.setup import choose_atoms, choose_fit, first_frame
from pcavars.spaces import Coordinates
from pcavars.trajectory.engine import choose_engine
from pcavars.trajectory.sources import ReadOptions, current_frame, is_mdanalysis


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
    analysed = selected()
    fitted = choose_fit(atoms, True if fit is None else fit, analysed)
    indices = analysed if fitted is None else np.union1d(analysed, fitted)
    masses = atoms.masses(indices) if mass_weighted else np.ones(len(indices))
    space = unplaced_space(atoms.selection(indices), analysed, fitted, masses)
    source = structure.universe if is_mdanalysis(structure) and topology is None else structure
    options = ReadOptions(frames=[current_frame(source)], chain=None if topology is None else chain)
    if pbc:
        space = with_walk(space, atoms, *first_frame(source, atoms, indices, options, choose_engine()))
    return with_target(space, read_structure(source, space, options)), np.repeat(masses[space.analysed], 3)
