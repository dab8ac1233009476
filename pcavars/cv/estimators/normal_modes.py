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
from pcavars.support.callers import names_arguments
from pcavars.support.errors import PcavarsError, require_positive
from pcavars.support.units import BOLTZMANN

DENSE_LIMIT = 3000  # coordinates; larger systems get a sparse solver and only the modes asked for
_LEAST_COORDINATES_PER_MODE = 8  # with fewer, even a large system gets the dense solver
_SOFT = 1e-9  # of the largest diagonal entry: a softer mode is free
_SHIFT = 1e-7  # of the largest diagonal entry: added to the diagonal, so that the Hessian can be inverted
_ASYMMETRY = 1e-2  # of the largest entry: how far a given Hessian may differ from its transpose


@names_arguments()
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
    """Return the softest normal modes of one structure, from an anisotropic network or from a Hessian.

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
    space, masses = space_around(
        structure, topology, select, fit=None, mass_weighted=mass_weighted, pbc=pbc, index=index, chain=None
    )
    positions = space.centred_target
    if hessian is None:
        stiffness = _network_hessian(positions, cutoff, spring)
    else:
        stiffness = _given_hessian(hessian, space.size)
    rigid = rigid_motions(positions, masses[::3])
    existing = space.size - rigid.shape[1]
    count = existing if n_components == "all" else n_components
    if not 0 < count <= existing:
        raise PcavarsError(f"{count} modes were asked for, but {len(positions)} atoms have 1 to {existing}")

    inverse_root_masses = sparse.diags_array(masses**-0.5)
    matrix = inverse_root_masses @ stiffness @ inverse_root_masses
    finds_all = space.size <= DENSE_LIMIT or _LEAST_COORDINATES_PER_MODE * count > space.size
    if finds_all:
        values, vectors = _all_modes(matrix, rigid)
    else:
        values, vectors = _softest_modes(matrix, rigid, count)
    if values[0] <= _SOFT * np.abs(matrix.diagonal()).max():
        if hessian is None:
            raise PcavarsError(f"the network has parts that move freely at a cutoff of {cutoff} nm. Raise --cutoff")
        raise PcavarsError(
            f"beyond rigid motions the Hessian has a mode of stiffness {values[0]:.3g}. Minimise the structure first"
        )

    variances = BOLTZMANN * temperature / values
    feature_variances = np.zeros(0)
    if finds_all:
        feature_variances = variances @ vectors**2 / masses
    return Model(
        method="modes",
        space=space,
        origin=positions.ravel(),
        components=with_fixed_signs(vectors[:count]),
        eigenvalues=variances[:count],
        masses=masses,
        spectrum=variances,
        feature_variances=feature_variances,
        info={"temperature": temperature, "complete_spectrum": finds_all},
    )


def _network_hessian(positions: Floats, cutoff: float, spring: float) -> Any:
    """Return the sparse Hessian (3N, 3N) of springs between all atoms that lie within `cutoff` nm of each other.

    It is spring * B'B, where B turns displacements of the `positions` (N, 3) into stretches of the springs.
    """
    from scipy import sparse
    from scipy.spatial import KDTree

    pairs = KDTree(positions).query_pairs(cutoff, output_type="ndarray")
    if not len(pairs):
        raise PcavarsError(f"no two atoms lie within the cutoff of {cutoff} nm. Raise --cutoff")
    axes = distance_slopes(positions[pairs[:, 1]] - positions[pairs[:, 0]])
    # Each spring has a row with six entries: x, y and z of its two atoms.
    entries = np.hstack([-axes, axes]).ravel()
    rows = np.repeat(np.arange(len(pairs)), 6)
    columns = (3 * pairs[:, :, None] + np.arange(3)).ravel()
    stretches = sparse.csr_array((entries, (rows, columns)), shape=(len(pairs), positions.size))
    return spring * (stretches.T @ stretches)


def _given_hessian(hessian: Any, size: int) -> Any:
    """Return the user's Hessian, a matrix or a file, as a sparse matrix (size, size). Raise unless it is symmetric."""
    from scipy import sparse

    matrix = hessian
    if isinstance(hessian, str | os.PathLike):
        matrix = read_matrix(hessian)
    if np.shape(matrix) != (size, size):
        raise PcavarsError(
            f"expected a Hessian of shape ({size}, {size}) for the {size // 3} selected atoms, "
            f"found {np.shape(matrix)}. Select the atoms that it was computed for"
        )
    matrix = sparse.csr_array(matrix, dtype=float)
    if not np.isfinite(matrix.data).all() or abs(matrix - matrix.T).max() > _ASYMMETRY * abs(matrix).max():
        raise PcavarsError("expected a finite, symmetric Hessian. If the file holds one triangle, mirror it")
    return (matrix + matrix.T) / 2


def _all_modes(matrix: Any, rigid: Floats) -> tuple[Floats, Floats]:
    """Return all ascending eigenvalues of a Hessian (D, D) and its eigenvectors as rows, without the rigid motions.

    The columns of `rigid` (D, r) are those motions.
    """
    n_rigid = rigid.shape[1]
    internal = np.linalg.qr(rigid, mode="complete")[0][:, n_rigid:]
    values, mixtures = np.linalg.eigh(internal.T @ (matrix @ internal))
    return values, (internal @ mixtures).T


def _softest_modes(matrix: Any, rigid: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the `count` smallest eigenvalues of a sparse Hessian (D, D), ascending, and their eigenvectors as rows.

    They come from Lanczos iteration on the inverse, outside the rigid motions, which are the columns of `rigid` (D, r).
    """
    from scipy import sparse
    from scipy.sparse.linalg import LinearOperator, eigsh, splu

    size = matrix.shape[0]
    shift = _SHIFT * np.abs(matrix.diagonal()).max()
    shifted = sparse.csc_array(matrix + shift * sparse.eye_array(size))
    factors = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def without_rigid(vector: Floats) -> Floats:
        """Return a displacement (D,) less its translation and rotation."""
        return vector - rigid @ (rigid.T @ vector)

    def times_inverse(vector: Floats) -> Floats:
        """Multiply a displacement (D,) by the inverse of the shifted Hessian, leaving out rigid motions."""
        return without_rigid(factors.solve(without_rigid(vector)))

    inverse = LinearOperator((size, size), matvec=times_inverse, dtype=float)
    first_guess = without_rigid(np.random.default_rng(0).standard_normal(size))
    _, vectors = eigsh(inverse, count, v0=first_guess)
    values = (vectors * (matrix @ vectors)).sum(axis=0)
    order = np.argsort(values)
    return values[order], vectors.T[order]
