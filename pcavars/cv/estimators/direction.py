"""The direction from one structure to another."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pcavars.cv.estimators.structure import space_around
from pcavars.cv.features.coordinates import read_structure
from pcavars.cv.model.model import Model
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.io.atoms import describe
from pcavars.io.topology.matching import MissingAtomsError
from pcavars.io.trajectory.sources import ReadOptions
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.callers import names_arguments
from pcavars.support.errors import PcavarsError, collected_warnings, listing, number_of, warn

_SAME = 1e-4  # nm of RMSD: what rounding to a PDB file can do


@names_arguments()
def direction(
    start: Any,
    end: Any,
    *,
    topology: Any = None,
    select: Any = None,
    fit: Any = None,
    mass_weighted: bool = False,
    pbc: bool = True,
    index: PathLike | None = None,
    chain: str | None = None,
) -> Model:
    """Return a CV that points from one structure to another. Its score runs from 0 to ``model.info["length"]``.

    It uses the selected atoms that both structures have, and warns of any that it leaves out.

    Args:
        start: A file, a Universe, an AtomGroup, or an array (atoms, 3) in nm.
        end: The second structure, likewise.
        topology: The simulated system, whose numbering PLUMED needs; by default `start`. A structure with other atoms
            is matched to it by chain, residue and name, or else by its sequence.
        select: The atoms, as for `DataSettings`.
        fit: The atoms to superpose; by default those of `select`.
        mass_weighted: Whether to weight the vector and the fit by the masses.
        pbc: Whether to make molecules whole across a periodic box.
        index: A GROMACS index file.
        chain: The chain to take from structures that have several.
    """
    if fit is False:
        raise PcavarsError("a direction needs a fit")
    around_start = partial(space_around, start, topology, select, fit, mass_weighted, pbc, index, chain)
    space, masses, end_positions = _on_shared_atoms(around_start, end, chain)
    origin = space.flattened(space.centred_target)
    shift = space.flattened(space.fitted(end_positions)) - origin
    rmsd = np.sqrt(3 * np.mean(shift**2))
    if rmsd < _SAME:
        raise PcavarsError("after the fit the two structures are the same, so there is no direction between them")
    vector = shift * np.sqrt(masses)
    length = float(np.linalg.norm(vector))
    return Model(
        method="direction",
        space=space,
        origin=origin,
        components=vector[None] / length,
        eigenvalues=np.array([np.nan]),
        masses=masses,
        info={"length": length},
    )


def _on_shared_atoms(
    around_start: Callable[[list[int]], tuple[Coordinates, Floats]], end: Any, chain: str | None
) -> tuple[Coordinates, Floats, Floats]:
    """Return the space of the atoms that both structures have, its masses (D,), and the `end` structure (N, 3) in nm.

    `around_start` makes the space and the masses without the atoms of some indices.
    """
    left_out: list[int] = []
    reasons = []
    while True:  # each round that fails leaves out more atoms
        try:
            with collected_warnings() as remarks:
                space, masses = around_start(left_out)
                end_positions = read_structure(end, space, ReadOptions(chain=chain))
            break
        except MissingAtomsError as error:
            left_out += error.atoms["index"].tolist()
            lacking = f"{number_of(len(error.atoms), 'atom')} that {error.structure} lacks"
            reasons.append(f"the direction leaves out {lacking}: {listing(map(describe, error.atoms))}")
    for remark in [*remarks, *reasons]:
        warn(remark)
    return space, masses, end_positions
