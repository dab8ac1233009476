"""Reading the modes of GROMACS, cpptraj, ProDy and PCARMSD into one form, in nm."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcavars.cv.reference.meaning import count_gromacs_structures
from pcavars.io.formats.modes.cpptraj import TITLE, read_evecs
from pcavars.io.formats.modes.gromacs import read_eigenvectors
from pcavars.io.formats.modes.nmd import read_nmd
from pcavars.io.formats.structures.reading import PDB_SUFFIXES
from pcavars.io.formats.structures.reference_pdb import read_frames
from pcavars.io.formats.text import first_lines, format_suffix
from pcavars.support.aliases import Floats, PathLike, Table
from pcavars.support.errors import PcavarsError, number_of, warn
from pcavars.support.units import ANGSTROM

# cpptraj's frequency in cm^-1 is this times sqrt(kT in kcal/mol / eigenvalue in u A^2).
_CPPTRAJ_WAVENUMBER = 108.591358592377
_CPPTRAJ_KT = 0.0019872 * 298.15  # kcal/mol, at cpptraj's default temperature
_CPPTRAJ_NMD_NAME = "default_name"  # what cpptraj calls the modes in every NMD file
_UNIT_LENGTH_TOLERANCE = 0.05  # of a vector in an NMD file
_ORTHONORMAL_TOLERANCE = 0.01
_MOST_VECTORS_TESTED = 50  # for being orthonormal


class ImportedModes(NamedTuple):
    """The k modes of N atoms that another tool found, in nm, with the atoms in the order of its file.

    Attributes:
        name: What messages call the source.
        method: The method of the model to be: "pca", "tica" or "imported".
        mean: The mean positions (N, 3).
        vectors: The modes (k, N, 3).
        eigenvalues: Their eigenvalues (k,); NaN where unknown.
        mass_weighted: Whether the modes are mass-weighted.
        fit: "plain", "mass", "none", or "unknown" where the user must give the fit atoms and the target.
        target: The structure (N, 3) that the frames were fitted to, where it is not the mean.
        is_centred: Whether the mean is already relative to the centre of the fit.
        is_divided_by_root_mass: Whether mass-weighted vectors were divided by the root of each atom's mass.
        atoms: The atoms' names, where the source has them.
        has_indices: Whether `atoms` also holds their indices in the system.
    """

    name: str
    method: str
    mean: Floats
    vectors: Floats
    eigenvalues: Floats
    mass_weighted: bool = False
    fit: str = "plain"
    target: Floats | None = None
    is_centred: bool = False
    is_divided_by_root_mass: bool = False
    atoms: Table | None = None
    has_indices: bool = False


def modes_from_file(path: Path, average: Any, count: int | None) -> ImportedModes | None:
    """Read a file of PCARMSD vectors, or of GROMACS, cpptraj or NMD modes. Return None if it is none of these.

    `average` is the PDB file of the mean, which only PCARMSD vectors take. `count` is how many vectors are needed, or
    None for all; more may be read.
    """
    suffix = format_suffix(path)
    if suffix in PDB_SUFFIXES:
        return _from_pcarmsd(path, average)
    if suffix in (".npy", ".npz"):
        return None
    if suffix == ".trr":
        modes = _from_gromacs(path, count)
    else:
        lines = first_lines(path)
        if suffix == ".nmd" or any(line.startswith(("nmwiz_load", "coordinates ")) for line in lines):
            modes = _from_nmd(path)
        elif any(TITLE.match(line) for line in lines):
            modes = _from_cpptraj(path)
        else:
            return None
    if average is not None:
        raise PcavarsError(f"{path} holds its own mean, so --average does not apply")
    return modes


def _from_gromacs(path: Path, count: int | None) -> ImportedModes:
    """Read the first `count` modes of GROMACS's eigenvec.trr, or all. Only those of a PCA keep their eigenvalues."""
    data = read_eigenvectors(path, count)
    if _are_orthonormal(data.vectors) and data.eigenvalues[0] > 0:
        method = "pca"
        eigenvalues = data.eigenvalues
    else:
        method = "imported"
        eigenvalues = np.full(len(data.vectors), np.nan)
    return ImportedModes(
        str(path),
        method,
        data.mean,
        data.vectors,
        eigenvalues,
        mass_weighted=data.mass_weighted,
        fit=data.fit,
        target=data.target,
        is_centred=data.fit != "none",
    )


def _from_cpptraj(path: Path) -> ImportedModes:
    """Read cpptraj's evecs.dat: a mass-weighted PCA, a plain PCA, or tICA if its vectors are not orthonormal."""
    data = read_evecs(path)
    mean = ANGSTROM * data.mean.reshape(-1, 3)
    vectors = data.vectors.reshape(len(data.vectors), -1, 3)
    if data.kind == "MWCOVAR":
        return _from_frequencies(str(path), mean, vectors, data.values)
    if _are_orthonormal(vectors):
        return ImportedModes(str(path), "pca", mean, _normalised(vectors), ANGSTROM**2 * data.values)
    # Vectors per nm keep cpptraj's scores.
    return ImportedModes(str(path), "tica", mean, vectors / ANGSTROM, data.values)


def _from_frequencies(name: str, mean: Floats, vectors: Floats, wavenumbers: Floats) -> ImportedModes:
    """Return cpptraj's mass-weighted modes, with their `wavenumbers` (k,) in 1/cm turned into variances in u nm^2.

    `mean` (N, 3) is in nm. cpptraj has divided the `vectors` (k, N, 3) by the root of each atom's mass.
    """
    wavenumbers = np.where(wavenumbers > 0, wavenumbers, np.nan)
    variances = _CPPTRAJ_KT * (ANGSTROM * _CPPTRAJ_WAVENUMBER / wavenumbers) ** 2
    return ImportedModes(name, "pca", mean, vectors, variances, mass_weighted=True, is_divided_by_root_mass=True)


def _from_nmd(path: Path) -> ImportedModes:
    """Read an NMD file, and turn each mode's scale into a variance as its writer, ProDy or cpptraj, meant it."""
    data = read_nmd(path)
    mean = ANGSTROM * data.coordinates
    scales = np.where(data.scales > 0, data.scales, np.nan)
    vectors = data.vectors.reshape(len(scales), -1, 3)
    has_cpptraj_name = data.name == _CPPTRAJ_NMD_NAME
    if has_cpptraj_name and (np.abs(np.linalg.norm(data.vectors, axis=1) - 1) > _UNIT_LENGTH_TOLERANCE).any():
        # cpptraj divides mass-weighted vectors by the root of the mass, and their scale is one over the frequency.
        return _from_frequencies(str(path), mean, vectors, 1 / scales)._replace(atoms=data.atoms)
    # ProDy's scale, the root of the variance, falls from mode to mode; cpptraj's, one over the variance, rises.
    is_by_cpptraj = has_cpptraj_name
    if len(scales) > 1:
        is_by_cpptraj = scales[-1] > scales[0]
    if is_by_cpptraj:
        variances = 1 / scales
    else:
        variances = scales**2
    method = "pca" if np.isfinite(variances).all() else "imported"
    return ImportedModes(str(path), method, mean, _normalised(vectors), ANGSTROM**2 * variances, atoms=data.atoms)


def _from_pcarmsd(path: Path, average: PathLike) -> ImportedModes:
    """Read PCARMSD's pair of PDB files: the vectors at `path`, and their mean in `average`."""
    mean = read_frames(average)[0][0]
    frames = read_frames(path)[0]
    for frame in frames:
        if not np.array_equal(frame.atoms["index"], mean.atoms["index"]) or not len(frame.atoms):
            raise PcavarsError(
                f"{path}, line {frame.place.start}: expected the {len(mean.atoms)} atoms of {average} in their order, "
                f"found {len(frame.atoms)} atoms with other serials. Write both files for one selection"
            )
    if len(np.unique(mean.atoms["index"])) < len(mean.atoms):
        raise PcavarsError(f"{average}: a serial stands twice. Each must be the atom's position in the system")
    skipped = count_gromacs_structures(frames, mean)
    if skipped:
        warn(
            f"{path} starts with {number_of(skipped, 'structure')} from GROMACS's eigenvec.trr, which PCARMSD takes "
            f"for vectors. They are left out, so pc1 is PCARMSD's eig-{skipped}"
        )
    vectors = np.array([frame.positions for frame in frames[skipped:]])
    eigenvalues = np.full(len(vectors), np.nan)
    return ImportedModes(
        str(path), "imported", mean.positions, vectors, eigenvalues, atoms=mean.atoms, has_indices=True
    )


def _normalised(vectors: Floats) -> Floats:
    """Return the vectors (k, N, 3), each scaled to length 1. A vector of zeros stays as it is."""
    lengths = np.linalg.norm(vectors, axis=(1, 2), keepdims=True)
    return vectors / np.maximum(lengths, 1e-300)


def _are_orthonormal(vectors: Floats) -> bool:
    """Tell whether the first of the vectors (k, N, 3) are orthonormal, to the precision of a file."""
    tested = vectors[:_MOST_VECTORS_TESTED]
    rows = tested.reshape(len(tested), -1)
    return bool(np.abs(rows @ rows.T - np.eye(len(rows))).max() < _ORTHONORMAL_TOLERANCE)
