"""`export_modes`: a Model in the formats of other tools."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from pcavars.cv.model.model import Model, coordinates_of, is_unitless, model_bytes
from pcavars.cv.model.variable import projector_of
from pcavars.cv.reference.export import Export, argument_frames, rotationally_fitted
from pcavars.cv.reference.feature_lines import feature_labels
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.io.formats.language.script import Script
from pcavars.io.formats.modes.gromacs import Eigenvectors, write_eigenvectors
from pcavars.io.formats.modes.nmd import Nmd, format_nmd
from pcavars.io.formats.structures.reference_pdb import Frame, format_frames
from pcavars.support.aliases import PathLike
from pcavars.support.callers import names_arguments
from pcavars.support.errors import PcavarsError, warn
from pcavars.support.output import Content, write_files
from pcavars.support.units import ANGSTROM

_END_POINT_RMSD = 0.2  # of the radius of gyration: far enough for the file's digits, near enough for the fit
_END_POINT_TOLERANCE = 1e-3  # of the step to an end point: how much the fit may change it
_NEGLIGIBLE_SHIFT = 1e-3  # nm along the steepest vector


@names_arguments()
def export_modes(
    model: Model,
    path: PathLike,
    *,
    style: Literal["directions", "end-points", "pcarmsd"] = "directions",
    force: bool = False,
) -> list[Path]:
    """Write a model in another tool's format, and return the files that were written.

    Args:
        model: The model.
        path: Its ending picks the format: .trr (as gmx covar writes it), .nmd, .npz or .pdb.
        style: What a .pdb holds: a PCAVARS reference with DIRECTION frames or with end points, or the vectors for
            PCARMSD, whose average goes beside them as NAME-average.pdb.
        force: Replace files that exist.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    is_known_style = style in ("directions", "end-points", "pcarmsd")
    if not is_known_style or (suffix != ".pdb" and style != "directions"):
        raise PcavarsError(
            f"expected the style directions, end-points or pcarmsd, the last two for a .pdb; found {style!r}"
        )
    files: dict[Path, Content]
    if suffix == ".pdb":
        files = _pdb_files(model, path, style)
    elif suffix == ".trr":
        files = {path: partial(write_eigenvectors, data=_as_gromacs_eigenvectors(model))}
    elif suffix == ".nmd":
        files = {path: format_nmd(_as_nmd(model, path.stem))}
    elif suffix == ".npz":
        files = {path: model_bytes(model)}
    else:
        raise PcavarsError(
            f"cannot write {path}: expected the extension .pdb, .trr, .nmd or .npz, or none for a model folder"
        )
    write_files(files, force)
    return list(files)


def _pdb_files(model: Model, path: Path, style: str) -> dict[Path, Content]:
    """Return by path the text of the PDB file of a model in this style; for "pcarmsd", that of its average too."""
    if style == "directions":
        return {path: format_frames(_direction_frames(model))}
    if style == "end-points":
        return {path: format_frames(_end_point_frames(model))}
    average, vectors = _pcarmsd_frames(model)
    average_path = path.with_name(f"{path.stem}-average.pdb")
    return {path: format_frames(vectors), average_path: format_frames([average])}


def _direction_frames(model: Model) -> list[Frame]:
    """Return the frames of a PCAVARS reference file: the point of reference, then a DIRECTION for each component."""
    export = Export(model)
    if isinstance(model.space, Coordinates):
        return export.atom_frames(export.forms)
    labels = feature_labels(Script(), export.model)
    return argument_frames(labels, export.anchor, [form.direction for form in export.forms])


def _end_point_frames(model: Model) -> list[Frame]:
    """Return the frames of a PCAVARS reference file of end points: the target, then it moved along each component.

    Raise if PLUMED's fit of an end point would change its vector.
    """
    space = coordinates_of(model, "a file of end points")
    first, *directions = _direction_frames(model)
    step_length = _END_POINT_RMSD * np.linalg.norm(space.centred_target)
    frames = [first]
    for label, direction in zip(model.labels, directions, strict=True):
        step = step_length * direction.positions / np.linalg.norm(direction.positions)
        fitted_step = space.fitted(space.centred_target + step) - space.centred_target
        if space.fit != "optimal" or np.linalg.norm(fitted_step - step) > _END_POINT_TOLERANCE * step_length:
            raise PcavarsError(
                f"no end point gives {label}: an end point is fitted first, which would change this vector (as mass "
                "weighting, a separate fit or tICA can). Write DIRECTION frames, the default"
            )
        frames.append(replace(first, positions=np.round(first.positions + step, 5), remarks=()))
    warn(
        "no PLUMED version reads end points as meant: 2.9 reverses the sign, and 2.10 and later take the raw "
        "coordinates as the direction. Do not bias with this file"
    )
    return frames


def _pcarmsd_frames(model: Model) -> tuple[Frame, list[Frame]]:
    """Return the frame of PCARMSD's AVERAGE file, and those of its EIGENVECTORS file.

    Raise unless the model fits all its atoms with equal weights. Warn if PCARMSD's values would be shifted.
    """
    export = Export(model)
    space = rotationally_fitted(model)
    if np.ptp(space.fit_weights):
        how = "is mass-weighted" if space.fit_weights.all() else "uses only some of its atoms"
        raise PcavarsError(
            f"a pair of PCARMSD files alone cannot express this model: its fit {how}, and PCARMSD ignores weights. "
            "'pcavars plumed --action pcarmsd' writes the further lines that it takes"
        )
    coefficients = projector_of(model).coefficients
    if np.abs(export.anchor_scores).max() > _NEGLIGIBLE_SHIFT * np.linalg.norm(coefficients, axis=1).max():
        shifts = ", ".join(f"{shift:.6g}" for shift in export.anchor_scores)
        warn(f"PCARMSD measures from the fit target, not the mean: add {shifts} to its values, or use 'pcavars plumed'")
    average = replace(_direction_frames(model)[0], type="")
    vectors = [replace(average, positions=vector, remarks=()) for vector in space.scattered(coefficients)]
    return average, vectors


def _as_gromacs_eigenvectors(model: Model) -> Eigenvectors:
    """Return a model of coordinates as the content of an eigenvec.trr. Warn if that cannot hold its fit target."""
    space = coordinates_of(model, "eigenvec.trr")
    if space.fit == "simple":
        raise PcavarsError("GROMACS cannot centre without rotating, as this model does")
    is_fit_atom = space.fit_weights > 0
    if space.fit == "none":
        fit = "none"
    elif np.ptp(space.fit_weights[is_fit_atom]):
        fit = "mass"
    else:
        fit = "plain"
    target = None
    if is_fit_atom.sum() == space.analysed.sum():
        target = space.centred_target[is_fit_atom]
    else:
        differences = ""
        if fit == "mass":
            differences = " It fits without masses, so its projections will differ from this model's."
        warn(
            "eigenvec.trr holds no fit target of another size than the vectors, so 'gmx anaeig' fits to its -s "
            f"structure.{differences} Give it the structure of the whole system that this model had as its --target"
        )
    return Eigenvectors(
        target=target,
        fit=fit,
        mean=model.origin.reshape(-1, 3),
        mass_weighted=model.mass_weighted,
        vectors=model.components.reshape(model.n_components, -1, 3),
        eigenvalues=np.nan_to_num(model.eigenvalues),
    )


def _as_nmd(model: Model, name: str) -> Nmd:
    """Return a model of coordinates as the content of an NMD file: unit displacements, and amplitudes in Angstrom."""
    space = coordinates_of(model, "an NMD file")
    if model.mass_weighted or model.patterns.size or is_unitless(model):
        warn("an NMD file shows how the atoms move along each mode. Imported again, it will not give these scores")
    lengths = np.linalg.norm(model.displacements, axis=1)
    return Nmd(
        name=name,
        atoms=space.selection.table[space.analysed],
        coordinates=model.origin.reshape(-1, 3) / ANGSTROM,
        vectors=model.displacements / lengths[:, None],
        scales=lengths * np.sqrt(np.abs(model.score_variances)) / ANGSTROM,
    )
