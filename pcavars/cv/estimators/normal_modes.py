"""Normal modes of one structure: an anisotropic network, or a given Hessian."""

import os
from typing import Any, Literal

import numpy as np

from pcavars.cv.estimators.solvers import with_fixed_signs
from pcavars.cv.estimators.structure import space_around
from pcavars.cv.model.model import Model
from pcavars.geometry.internal import distance_slopes
from pcavars.geometry.superpose import rigid_motions
from pcavars.io.formats.modes.arrays import read_matrix
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import PcavarsError, require_positive
from pcavars.support.units import BOLTZMANN

DENSE_LIMIT = 3000  # coordinates; larger systems get a sparse solver and only the modes asked for
_SOFT = 1e-9  # of the largest diagonal entry: a softer mode is free


def normal_modes(
    structure: Any,
    *,
    topology: Any = None,
    select: Any = None,
    n_components: int | Literal["all"] = 2,
    hessian: Any = None,
    cutoff: float = 1.5,
    spring: float = 418.4,
    temperature: float = 300.0,
    mass_weighted: bool = False,
    pbc: bool = True,
    index: PathLike | None = None,
) -> Model:
    """The softest normal modes of one structure, from an anisotropic network or from a Hessian.

    The eigenvalues are thermal variances, kT / stiffness, so they compare with those of PCA.

    Args:
        structure: A file, a Universe, an AtomGroup, or an array (atoms, 3) in nm.
        topology: The simulated system, if it is not the structure's.
        select: The atoms, as for `DataSettings`.
        n_components: How many modes to keep, or "all".
        hessian: In kJ/mol/nm^2, with shape (3N, 3N), for the selected atoms as the structure orients them. It is an
            array, a SciPy sparse matrix, or a file.
        cutoff: Without a Hessian, atoms within this many nm are joined by springs.
        spring: The force constant of those springs, in kJ/mol/nm^2.
        temperature: In K.
        mass_weighted: Whether to weight the modes and the fit by the masses.
        pbc: Whether to make molecules whole across a periodic box.
        index: A GROMACS index file.
    """
    from scipy import sparse

    require_positive(cutoff=cutoff, spring=spring, temperature=temperature)
    space, masses = space_around(structure, topology, select, None, mass_weighted, pbc, index, None)
    positions = space.centred_target
    stiffness = _network(positions, cutoff, spring) if hessian is None else _checked(hessian, space.size)
    scaling = sparse.diags_array(masses**-0.5)
    rigid = rigid_motions(positions, masses[::3])
    existing = space.size - rigid.shape[1]
    count = existing if n_components == "all" else n_components
    if not 0 < count <= existing:
        raise PcavarsError(f"{count} modes were asked for, but {len(positions)} atoms have 1 to {existing}")
    matrix = scaling @ stiffness @ scaling
    dense = space.size <= DENSE_LIMIT or 8 * count > space.size
    values, vectors = _dense_modes(matrix, rigid) if dense else _sparse_modes(matrix, rigid, count)
    if values[0] <= _SOFT * np.abs(matrix.diagonal()).max():
        raise PcavarsError(
            f"the network has parts that move freely at a cutoff of {cutoff} nm. Raise --cutoff"
            if hessian is None
            else (
                f"beyond rigid motions the Hessian has a mode of stiffness {values[0]:.3g}. "
                "Minimise the structure first"
            )
        )
    variances = BOLTZMANN * temperature / values
    return Model(
        method="modes",
        space=space,
        origin=positions.ravel(),
        components=with_fixed_signs(vectors[:count]),
        eigenvalues=variances[:count],
        masses=masses,
        spectrum=variances,
        feature_variances=variances @ vectors**2 / masses if dense else np.zeros(0),
        info={"temperature": temperature, "complete_spectrum": dense},
    )


def _network(positions: Floats, cutoff: float, spring: float) -> Any:
    """The Hessian of springs between close atoms: spring * B'B, where B turns displacements into stretches."""
    from scipy import sparse
    from scipy.spatial import KDTree

    pairs = KDTree(positions).query_pairs(cutoff, output_type="ndarray")
    axes = distance_slopes(positions[pairs[:, 1]] - positions[pairs[:, 0]])
    columns = (3 * pairs[:, :, None] + np.arange(3)).ravel()
    rows = np.repeat(np.arange(len(pairs)), 6)
    stretches = sparse.csr_array(
        (np.hstack([-axes, axes]).ravel(), (rows, columns)), shape=(len(pairs), positions.size)
    )
    if not len(pairs):
        raise PcavarsError(f"no two atoms lie within the cutoff of {cutoff} nm. Raise --cutoff")
    return spring * (stretches.T @ stretches)


def _checked(hessian: Any, size: int) -> Any:
    from scipy import sparse

    matrix = read_matrix(hessian) if isinstance(hessian, str | os.PathLike) else hessian
    if np.shape(matrix) != (size, size):
        raise PcavarsError(
            f"expected a Hessian of shape ({size}, {size}) for the {size // 3} selected atoms, "
            f"found {np.shape(matrix)}. "
            "Select the atoms that it was computed for"
        )
    matrix = sparse.csr_array(matrix, dtype=float)
    if not np.isfinite(matrix.data).all() or abs(matrix - matrix.T).max() > 1e-2 * abs(matrix).max():
        raise PcavarsError("expected a finite, symmetric Hessian. If the file holds one triangle, mirror it")
    return (matrix + matrix.T) / 2


def _dense_modes(matrix: Any, rigid: Floats) -> tuple[Floats, Floats]:
    internal = np.linalg.qr(rigid, mode="complete")[0][:, rigid.shape[1] :]
    values, vectors = np.linalg.eigh(internal.T @ (matrix @ internal))
    return values, (internal @ vectors).T


def _sparse_modes(matrix: Any, rigid: Floats, count: int) -> tuple[Floats, Floats]:
    """Lanczos on the inverse, within the motions that are not rigid."""
    from scipy import sparse
    from scipy.sparse.linalg import LinearOperator, eigsh, splu

    size = matrix.shape[0]
    shift = 1e-7 * np.abs(matrix.diagonal()).max()
    shifted = sparse.csc_array(matrix + shift * sparse.eye_array(size))
    solve = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve

    def internal(vector: Floats) -> Floats:
        return vector - rigid @ (rigid.T @ vector)

    inverse = LinearOperator((size, size), matvec=lambda vector: internal(solve(internal(vector))), dtype=float)
    vectors = eigsh(inverse, count, v0=internal(np.random.default_rng(0).standard_normal(size)))[1]
    values = (vectors * (matrix @ vectors)).sum(axis=0)
    return np.sort(values), vectors.T[np.argsort(values)]
