"""`import_modes`: the vectors of other tools as a Model."""

import os
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from pcavars.cv.convert.placement import Foreign, Placement
from pcavars.cv.convert.references import model_of_reference
from pcavars.cv.model.model import Model
from pcavars.cv.model.model_file import read_arrays
from pcavars.cv.reference.meaning import gromacs_structures
from pcavars.cv.reference.reference import Reference
from pcavars.io.formats.modes.arrays import read_matrix
from pcavars.io.formats.modes.cpptraj import TITLE, read_evecs
from pcavars.io.formats.modes.gromacs import read_eigenvectors
from pcavars.io.formats.modes.nmd import read_nmd
from pcavars.io.formats.structures.reading import PDB_SUFFIXES
from pcavars.io.formats.structures.reference_pdb import read_frames
from pcavars.io.formats.text import existing, first_lines, format_suffix
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import PcavarsError, number_of, third_party, warn
from pcavars.support.units import ANGSTROM, LENGTH_UNITS

# cpptraj's frequency in cm^-1 is this times sqrt(kT in kcal/mol / eigenvalue in u A^2), by default at 298.15 K.
_CPPTRAJ_WAVENUMBER, _CPPTRAJ_KT = 108.591358592377, 0.0019872 * 298.15


def import_modes(
    source: Any,
    *,
    topology: Any = None,
    select: Any = None,
    fit: Any = None,
    target: Any = None,
    index: PathLike | None = None,
    average: Any = None,
    eigenvalues: Any = None,
    mass_weighted: bool = False,
    n_components: int | None = None,
    normalize: bool = False,
    pbc: bool = True,
    length_units: Literal["nm", "A"] = "nm",
) -> Model:
    """Make a model from the modes that another tool found.

    Args:
        source: GROMACS's eigenvec.trr, cpptraj's evecs.dat, an NMD file, PCARMSD vectors, a `Reference` or its file, or
            plain vectors with shape (k, N, 3) or (k, 3N).
        topology: The simulated system, where the file does not name its atoms.
        select: The file's atoms in that system.
        fit: The atoms to superpose, or False for no fit, where they are not the file's own.
        target: The structure to fit to, where it is not the file's own.
        index: A GROMACS index file.
        average: For PCARMSD vectors, their average PDB file. For plain vectors, the mean as an array or its file.
        eigenvalues: Those of plain vectors.
        mass_weighted: Whether plain vectors are mass-weighted.
        n_components: How many vectors to keep; by default all.
        normalize: Scale each vector to length 1, so that scores are in nm. By default the source's scale is kept.
        pbc: Whether to make molecules whole across a periodic box.
        length_units: The unit of the mean of plain vectors.
    """
    if n_components is not None and n_components < 1:
        raise PcavarsError(f"expected one or more components, found {n_components}")
    is_file = isinstance(source, str | os.PathLike)
    if is_file and average is None and is_reference_file(existing(source)):
        source = Reference.read(source, pbc=pbc)
    if isinstance(source, Reference):
        if any(option is not None for option in (select, fit, target, index)):
            raise PcavarsError(
                "a reference file names its own atoms and fit, so --select, --fit and --target do not apply"
            )
        if gromacs_structures(source.frames):
            raise PcavarsError(
                f"{source.name} holds GROMACS's structures and then vectors, for PCARMSD. Add --average FILE"
            )
        model = model_of_reference(source, topology)
    else:
        modes = _from_file(Path(source), average, n_components) if is_file else None
        if modes is None:
            modes = _from_arrays(source, average, eigenvalues, mass_weighted, LENGTH_UNITS[length_units])
        elif eigenvalues is not None or mass_weighted:
            raise PcavarsError(
                f"eigenvalues and mass weighting can be given for plain arrays only; {source} says its own"
            )
        keep = slice(n_components)
        for number in np.flatnonzero(~modes.vectors[keep].any(axis=(1, 2))):
            raise PcavarsError(f"vector {number + 1} of {modes.name} is zero. Keep the ones before it with -n")
        modes = modes._replace(vectors=modes.vectors[keep], eigenvalues=modes.eigenvalues[keep])
        model = Placement(topology, select, fit, target, index, pbc).model(modes)
    model = model if n_components is None else model.truncated(n_components)
    if normalize:
        model = replace(model, components=model.components / np.linalg.norm(model.components, axis=1, keepdims=True))
    return model


def is_reference_file(path: Path) -> bool:
    return format_suffix(path) in PDB_SUFFIXES or any(
        line.startswith(("ATOM  ", "REMARK")) for line in first_lines(path)
    )


def is_model(path: Path) -> bool:
    """Whether this is a model folder or a model.npz, and not an .npz of plain arrays."""
    if path.is_dir() or format_suffix(existing(path)) != ".npz":
        return path.is_dir()
    with third_party(f"{path} is damaged"), zipfile.ZipFile(path) as archive:
        return "vectors.npy" not in archive.namelist()


def _from_file(path: Path, average: Any, count: int | None) -> Foreign | None:
    """None for a file of plain arrays."""
    suffix = format_suffix(path)
    if suffix in PDB_SUFFIXES:
        return _from_pcarmsd(path, average)
    start = [] if suffix in (".trr", ".npy", ".npz") else first_lines(path)
    if suffix == ".trr":
        modes = _from_gromacs(path, count)
    elif suffix == ".nmd" or any(line.startswith(("nmwiz_load", "coordinates ")) for line in start):
        modes = _from_nmd(path)
    elif any(TITLE.match(line) for line in start):
        modes = _from_cpptraj(path)
    else:
        return None
    if average is not None:
        raise PcavarsError(f"{path} holds its own mean, so --average does not apply")
    return modes


def _from_gromacs(path: Path, count: int | None) -> Foreign:
    data = read_eigenvectors(path, count)
    is_pca = _orthonormal(data.vectors) and data.eigenvalues[0] > 0
    eigenvalues = data.eigenvalues if is_pca else np.full(len(data.vectors), np.nan)
    method = "pca" if is_pca else "imported"
    return Foreign(
        str(path),
        method,
        data.mean,
        data.vectors,
        eigenvalues,
        data.mass_weighted,
        data.fit,
        data.target,
        data.fit != "none",
    )


def _from_cpptraj(path: Path) -> Foreign:
    data = read_evecs(path)
    mean, vectors = ANGSTROM * data.mean.reshape(-1, 3), data.vectors.reshape(len(data.vectors), -1, 3)
    if data.kind == "MWCOVAR":
        return _from_frequencies(str(path), mean, vectors, data.values)
    if _orthonormal(vectors):
        return Foreign(str(path), "pca", mean, _unit(vectors), ANGSTROM**2 * data.values)
    return Foreign(str(path), "tica", mean, vectors / ANGSTROM, data.values)  # per nm, which keeps cpptraj's scores


def _from_frequencies(name: str, mean: Floats, vectors: Floats, wavenumbers: Floats) -> Foreign:
    """cpptraj's mass-weighted modes."""
    variances = _CPPTRAJ_KT * (ANGSTROM * _CPPTRAJ_WAVENUMBER / np.where(wavenumbers > 0, wavenumbers, np.nan)) ** 2
    return Foreign(name, "pca", mean, vectors, variances, mass_weighted=True, divided=True)


def _from_nmd(path: Path) -> Foreign:
    data = read_nmd(path)
    scales = np.where(data.scales > 0, data.scales, np.nan)
    if data.name == "default_name" and (np.abs(np.linalg.norm(data.vectors, axis=1) - 1) > 0.05).any():
        # cpptraj divides mass-weighted vectors by the root of the mass, and their scale is one over the frequency.
        modes = _from_frequencies(
            str(path), ANGSTROM * data.coordinates, data.vectors.reshape(len(scales), -1, 3), 1 / scales
        )
        return modes._replace(atoms=data.atoms)
    # ProDy's scale, the root of the variance, falls from mode to mode; cpptraj's, one over the variance, rises.
    by_cpptraj = scales[-1] > scales[0] if len(scales) > 1 else data.name == "default_name"
    variances = ANGSTROM**2 * (1 / scales if by_cpptraj else scales**2)
    vectors = _unit(data.vectors.reshape(len(scales), -1, 3))
    method = "pca" if np.isfinite(variances).all() else "imported"
    return Foreign(str(path), method, ANGSTROM * data.coordinates, vectors, variances, atoms=data.atoms)


def _from_pcarmsd(path: Path, average: PathLike) -> Foreign:
    mean, frames = read_frames(average)[0][0], read_frames(path)[0]
    for frame in frames:
        if not np.array_equal(frame.atoms["index"], mean.atoms["index"]) or not len(frame.atoms):
            raise PcavarsError(
                f"{path}, line {frame.place.start}: expected the {len(mean.atoms)} atoms of {average} in their order, "
                f"found {len(frame.atoms)} atoms with other serials. Write both files for one selection"
            )
    if len(np.unique(mean.atoms["index"])) < len(mean.atoms):
        raise PcavarsError(f"{average}: a serial stands twice. Each must be the atom's position in the system")
    skipped = gromacs_structures(frames, mean)
    if skipped:
        warn(
            f"{path} starts with {number_of(skipped, 'structure')} from GROMACS's eigenvec.trr, which PCARMSD takes "
            f"for vectors. They are left out, so pc1 is PCARMSD's eig-{skipped}"
        )
    vectors = np.array([frame.positions for frame in frames[skipped:]])
    return Foreign(
        str(path), "imported", mean.positions, vectors, np.full(len(vectors), np.nan), atoms=mean.atoms, indexed=True
    )


def _from_arrays(source: Any, average: Any, eigenvalues: Any, mass_weighted: bool, unit: float) -> Foreign:
    name = str(source) if isinstance(source, str | os.PathLike) else "the array"
    if name.lower().endswith(".npz"):
        with third_party(f"cannot read {name}"):
            arrays = read_arrays(source)
        if "vectors" not in arrays:
            raise PcavarsError(f"{name}: expected the arrays 'vectors' and 'mean', found {', '.join(arrays) or 'none'}")
        source = arrays["vectors"]
        average = arrays.get("mean") if average is None else average
        eigenvalues = arrays.get("eigenvalues") if eigenvalues is None else eigenvalues
    if average is None:
        raise PcavarsError(
            f"{name} is none of eigenvec.trr, evecs.dat, NMD or PDB. If it holds plain vectors, "
            "give their mean with --average"
        )
    if isinstance(average, str | os.PathLike) and format_suffix(average) in PDB_SUFFIXES:
        average, unit = read_frames(average)[0][0].positions, 1.0
    vectors, mean = _numbers(source), unit * _numbers(average).ravel()
    vectors = vectors[None] if vectors.size == mean.size else vectors
    if not mean.size or mean.size % 3 or vectors.ndim < 2 or vectors[:1].size != mean.size:
        raise PcavarsError(
            f"expected vectors of shape (k, N, 3) or (k, 3N) and a mean of 3N values; found {vectors.shape} and "
            f"{mean.size}. Vectors in columns need transposing"
        )
    values = np.full(len(vectors), np.nan) if eigenvalues is None else unit**2 * _numbers(eigenvalues).ravel()
    if len(values) < len(vectors):
        raise PcavarsError(f"expected {len(vectors)} eigenvalues, found {len(values)}")
    method = "imported" if eigenvalues is None else "pca"
    fit = "mass" if mass_weighted else "plain"
    return Foreign(
        name,
        method,
        mean.reshape(-1, 3),
        vectors.reshape(len(vectors), -1, 3),
        values[: len(vectors)],
        mass_weighted,
        fit,
    )


def _numbers(source: Any) -> Floats:
    with third_party("expected an array of numbers"):
        array = np.asarray(read_matrix(source) if isinstance(source, str | os.PathLike) else source, dtype=float)
    if not np.isfinite(array).all():
        raise PcavarsError("expected finite numbers, found NaN or infinity")
    return array


def _unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=(1, 2), keepdims=True), 1e-300)


def _orthonormal(vectors: Floats) -> bool:
    rows = vectors[:50].reshape(len(vectors[:50]), -1)
    return bool(np.abs(rows @ rows.T - np.eye(len(rows))).max() < 0.01)
