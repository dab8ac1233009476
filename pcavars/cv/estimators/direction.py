"""The direction from one structure to another."""

from typing import Any

import numpy as np

from pcavars.cv.estimators.structure import space_around
from pcavars.cv.features.coordinates import read_structure
from pcavars.cv.model.model import Model
from pcavars.io.trajectory.sources import ReadOptions
from pcavars.support.aliases import PathLike
from pcavars.support.callers import names_arguments
from pcavars.support.errors import PcavarsError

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

    Args:
        start: A file, a Universe, an AtomGroup, or an array (atoms, 3) in nm.
        end: The second structure, likewise.
        topology: The simulated system, whose numbering PLUMED needs; by default `start`. A structure with other atoms
            is matched to it by chain, residue and name.
        select: The atoms, as for `DataSettings`.
        fit: The atoms to superpose; by default those of `select`.
        mass_weighted: Whether to weight the vector and the fit by the masses.
        pbc: Whether to make molecules whole across a periodic box.
        index: A GROMACS index file.
        chain: The chain to take from structures that have several.
    """
    if fit is False:
        raise PcavarsError("a direction needs a fit")
    space, masses = space_around(start, topology, select, fit, mass_weighted, pbc, index, chain)
    origin = space.flattened(space.centred_target)
    end_positions = read_structure(end, space, ReadOptions(chain=chain))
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
