"""Reading modes from plain arrays, which state neither their layout nor their unit."""

import os
from typing import Any

import numpy as np

from pcavars.cv.convert.length_unit import unit_of_mean
from pcavars.cv.convert.orientation import MeanStructure, ordered_vectors
from pcavars.cv.convert.placement import Placement
from pcavars.cv.convert.reading import ImportedModes
from pcavars.cv.model.model_file import read_arrays
from pcavars.io.formats.modes.arrays import read_matrix, real_numbers
from pcavars.io.formats.structures.reading import PDB_SUFFIXES
from pcavars.io.formats.structures.reference_pdb import read_frames
from pcavars.io.formats.text import format_suffix
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import PcavarsError, third_party, warn
from pcavars.support.units import LENGTH_UNITS


def modes_from_arrays(
    source: Any, average: Any, eigenvalues: Any, mass_weighted: bool, length_units: str | None, placement: Placement
) -> ImportedModes:
    """Return the modes in plain arrays, each of which may be given as its file.

    Args:
        source: The vectors (k, N, 3), (k, 3N) or (3N, k); or an .npz file with "vectors", and perhaps "mean" and
            "eigenvalues".
        average: The mean, as 3N numbers or a PDB file. None takes it from the .npz file.
        eigenvalues: The variances along the vectors, or None.
        mass_weighted: Whether the vectors and the fit are mass-weighted.
        length_units: The unit of the mean and of the eigenvalues, "nm" or "A"; None if the user did not say.
        placement: The system that the modes belong to, against which the arrays are checked.
    """
    name = _name_of(source, "the array")
    mean_name = _name_of(average, f"the mean of {name}")
    if name.lower().endswith(".npz"):
        source, average, eigenvalues = _unpack_npz(source, average, eigenvalues)
    if average is None:
        raise PcavarsError(
            f"{name} is none of eigenvec.trr, evecs.dat, NMD or PDB. If it holds plain vectors, "
            "give their mean with --average"
        )
    is_pdb = isinstance(average, str | os.PathLike) and format_suffix(average) in PDB_SUFFIXES
    mean = read_frames(average)[0][0].positions if is_pdb else _finite_array(average)
    if not mean.size or mean.size % 3:
        raise PcavarsError(f"{mean_name}: expected 3 numbers for each atom, found {mean.size} numbers")
    mean = mean.reshape(-1, 3)
    matrix = _finite_array(source)
    values = None if eigenvalues is None else _finite_array(eigenvalues).ravel()

    indices = placement.unnamed_atoms(len(mean), name)
    masses = placement.required_masses(indices, name) if mass_weighted else np.ones(len(mean))
    structure = MeanStructure(mean, masses, placement.certain_masses(indices))
    vectors, values = ordered_vectors(matrix, values, structure, name)

    if is_pdb:
        unit = LENGTH_UNITS[length_units or "nm"]
        if values is not None and length_units is None:
            warn(
                f"the eigenvalues are taken in nm^2, since {mean_name} cannot show their unit. Pass --length-units A "
                "for those of MDAnalysis or ProDy, or --length-units nm to confirm"
            )
    else:
        unit = LENGTH_UNITS[unit_of_mean(mean, length_units, placement.system, indices, mean_name)]
        mean = unit * mean
    fit = "mass" if mass_weighted else "plain"
    if values is None:
        return ImportedModes(name, "imported", mean, vectors, np.full(len(vectors), np.nan), mass_weighted, fit)
    return ImportedModes(name, "pca", mean, vectors, unit**2 * values, mass_weighted, fit)


def _name_of(source: Any, otherwise: str) -> str:
    """Return what messages call an array: its file's name, or else `otherwise`."""
    if isinstance(source, str | os.PathLike):
        return str(source)
    return otherwise


def _unpack_npz(path: PathLike, average: Any, eigenvalues: Any) -> tuple[Any, Any, Any]:
    """Return the vectors, the mean and the eigenvalues in an .npz file; None for either of the last two that it lacks.

    An `average` or `eigenvalues` that the user gave takes the place of the file's.
    """
    with third_party(f"cannot read {path}"):
        arrays = read_arrays(path)
    if "vectors" not in arrays:
        raise PcavarsError(f"{path}: expected the arrays 'vectors' and 'mean', found {', '.join(arrays) or 'none'}")
    if average is None:
        average = arrays.get("mean")
    if eigenvalues is None:
        eigenvalues = arrays.get("eigenvalues")
    return arrays["vectors"], average, eigenvalues


def _finite_array(source: Any) -> Floats:
    """Return an array, or the one in the file at this path, as floats. Raise unless all its numbers are finite."""
    with third_party("expected an array of numbers"):
        if isinstance(source, str | os.PathLike):
            source = read_matrix(source)
        array = real_numbers(source, "the array")
    if not np.isfinite(array).all():
        raise PcavarsError("expected finite numbers, found NaN or infinity")
    return array
