"""`import_modes`: the vectors of other tools as a Model."""

import os
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from pcavars.cv.convert.placement import Placement
from pcavars.cv.convert.plain_arrays import modes_from_arrays
from pcavars.cv.convert.reading import ImportedModes, modes_from_file
from pcavars.cv.convert.references import model_of_reference
from pcavars.cv.model.model import Model
from pcavars.cv.reference.meaning import count_gromacs_structures
from pcavars.cv.reference.reference import Reference
from pcavars.io.formats.structures.reading import PDB_SUFFIXES
from pcavars.io.formats.text import existing, first_lines, format_suffix
from pcavars.support.aliases import PathLike
from pcavars.support.callers import names_arguments
from pcavars.support.errors import PcavarsError, third_party
from pcavars.support.units import LENGTH_UNITS


@names_arguments()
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
    length_units: Literal["nm", "A"] | None = None,
) -> Model:
    """Make a model from the modes that another tool found.

    Args:
        source: GROMACS's eigenvec.trr, cpptraj's evecs.dat, an NMD file, PCARMSD vectors, a `Reference` or its file, or
            plain vectors with shape (k, N, 3), (k, 3N) or (3N, k). Rigid motions show how to read a square matrix.
        topology: The simulated system, where the file does not name its atoms.
        select: The file's atoms in that system.
        fit: The atoms to superpose, or False for no fit, where they are not the file's own.
        target: The structure to fit to, where it is not the file's own.
        index: A GROMACS index file.
        average: For PCARMSD vectors, their average PDB file. For plain vectors, the mean as an array or its file.
        eigenvalues: The variances along plain vectors.
        mass_weighted: Whether plain vectors are mass-weighted.
        n_components: How many vectors to keep; by default all.
        normalize: Scale each vector to length 1, so that scores are in nm. By default the source's scale is kept.
        pbc: Whether to make molecules whole across a periodic box.
        length_units: The unit of the mean and the eigenvalues of plain vectors. By default the distances between
            the atoms of the mean show it.
    """
    if n_components is not None and n_components < 1:
        raise PcavarsError(f"expected one or more components, found {n_components}")
    if length_units not in (None, *LENGTH_UNITS):
        raise PcavarsError(f"expected length units 'nm' or 'A', found {length_units!r}")
    if isinstance(source, str | os.PathLike) and average is None and is_reference_file(existing(source)):
        source = Reference.read(source, pbc=pbc)
    placement = Placement(topology, select, fit, target, index, pbc)
    if isinstance(source, Reference):
        model = _import_reference(source, placement)
    else:
        modes = _read_modes(source, average, eigenvalues, mass_weighted, n_components, length_units, placement)
        model = placement.model(_first_modes(modes, n_components))
    if n_components is not None:
        model = model.truncated(n_components)
    if normalize:
        lengths = np.linalg.norm(model.components, axis=1, keepdims=True)
        model = replace(model, components=model.components / lengths)
    return model


def _import_reference(reference: Reference, placement: Placement) -> Model:
    """Return the model of a PCAVARS reference file. Raise if the user chose its atoms, or it is for PCARMSD."""
    if any(choice is not None for choice in (placement.select, placement.fit, placement.target, placement.index)):
        raise PcavarsError("a reference file names its own atoms and fit, so --select, --fit and --target do not apply")
    if count_gromacs_structures(reference.frames):
        raise PcavarsError(
            f"{reference.name} holds GROMACS's structures and then vectors, for PCARMSD. Add --average FILE"
        )
    return model_of_reference(reference, placement.topology)


def _read_modes(
    source: Any,
    average: Any,
    eigenvalues: Any,
    mass_weighted: bool,
    n_components: int | None,
    length_units: str | None,
    placement: Placement,
) -> ImportedModes:
    """Read the modes in another tool's file, or else in plain arrays. The arguments are as for `import_modes`."""
    modes = None
    if isinstance(source, str | os.PathLike):
        modes = modes_from_file(Path(source), average, n_components)
    if modes is None:
        return modes_from_arrays(source, average, eigenvalues, mass_weighted, length_units, placement)
    if eigenvalues is not None or mass_weighted:
        raise PcavarsError(f"eigenvalues and mass weighting can be given for plain arrays only; {source} says its own")
    return modes


def _first_modes(modes: ImportedModes, count: int | None) -> ImportedModes:
    """Return the first `count` modes, or all if it is None. Raise if the vector of one of them is zero."""
    vectors = modes.vectors[:count]
    is_zero = ~vectors.any(axis=(1, 2))
    if is_zero.any():
        raise PcavarsError(f"vector {is_zero.argmax() + 1} of {modes.name} is zero. Keep the ones before it with -n")
    return modes._replace(vectors=vectors, eigenvalues=modes.eigenvalues[:count])


def is_reference_file(path: Path) -> bool:
    """Tell whether a file is a PDB file, as PLUMED's reference files are: by its extension, or by its first lines."""
    if format_suffix(path) in PDB_SUFFIXES:
        return True
    return any(line.startswith(("ATOM  ", "REMARK")) for line in first_lines(path))


def is_model(path: Path) -> bool:
    """Tell whether this is a model folder or a model.npz, and not an .npz of plain arrays or another file."""
    if path.is_dir():
        return True
    if format_suffix(existing(path)) != ".npz":
        return False
    with third_party(f"{path} is damaged"), zipfile.ZipFile(path) as archive:
        return "vectors.npy" not in archive.namelist()
