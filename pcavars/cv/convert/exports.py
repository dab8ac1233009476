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
from pcavars.support.errors import PcavarsError, warn
from pcavars.support.output import Content, write_files
from pcavars.support.units import ANGSTROM

_END_POINT_RMSD = 0.2  # of the radius of gyration: far enough for the file's digits, near enough for the fit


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
    if style not in ("directions", "end-points", "pcarmsd") or (suffix != ".pdb" and style != "directions"):
        raise PcavarsError(
            f"expected the style directions, end-points or pcarmsd, the last two for a .pdb; found {style!r}"
        )
    files: dict[Path, Content]
    if suffix == ".trr":
        files = {path: partial(write_eigenvectors, data=_gromacs(model))}
    elif suffix == ".nmd":
        files = {path: format_nmd(_nmd(model, path.stem))}
    elif suffix == ".npz":
        files = {path: model_bytes(model)}
    elif suffix != ".pdb":
        raise PcavarsError(
            f"cannot write {path}: expected the extension .pdb, .trr, .nmd or .npz, or none for a model folder"
        )
    elif style == "pcarmsd":
        average, *vectors = _pcarmsd(model)
        files = {path: format_frames(vectors), path.with_name(f"{path.stem}-average.pdb"): format_frames([average])}
    else:
        files = {path: format_frames(_end_points(model) if style == "end-points" else _directions(model))}
    write_files(files, force)
    return list(files)


def _directions(model: Model) -> list[Frame]:
    export, space = Export(model), model.space
    if isinstance(space, Coordinates):
        return export.atom_frames(export.forms)
    return argument_frames(
        feature_labels(Script(), export.model), export.anchor, [form.direction for form in export.forms]
    )


def _end_points(model: Model) -> list[Frame]:
    space = coordinates_of(model, "a file of end points")
    first, *directions = _directions(model)
    size = _END_POINT_RMSD * np.linalg.norm(space.centred_target)
    frames = [first]
    for label, frame in zip(model.labels, directions, strict=True):
        step = size * frame.positions / np.linalg.norm(frame.positions)
        kept = space.fitted(space.centred_target + step) - space.centred_target
        if space.fit != "optimal" or np.linalg.norm(kept - step) > 1e-3 * size:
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


def _pcarmsd(model: Model) -> list[Frame]:
    export, space = Export(model), rotationally_fitted(model)
    if np.ptp(space.fit_weights):
        how = "is mass-weighted" if space.fit_weights.all() else "uses only some of its atoms"
        raise PcavarsError(
            f"a pair of PCARMSD files alone cannot express this model: its fit {how}, and PCARMSD ignores weights. "
            "'pcavars plumed --action pcarmsd' writes the further lines that it takes"
        )
    if np.abs(export.anchor_scores).max() > 1e-3 * np.linalg.norm(projector_of(model).coefficients, axis=1).max():
        shifts = ", ".join(f"{shift:.6g}" for shift in export.anchor_scores)
        warn(f"PCARMSD measures from the fit target, not the mean: add {shifts} to its values, or use 'pcavars plumed'")
    average = replace(_directions(model)[0], type="")
    return [
        average,
        *(replace(average, positions=v, remarks=()) for v in space.scattered(projector_of(model).coefficients)),
    ]


def _gromacs(model: Model) -> Eigenvectors:
    space = coordinates_of(model, "eigenvec.trr")
    if space.fit == "simple":
        raise PcavarsError("GROMACS cannot centre without rotating, as this model does")
    fitted = space.fit_weights > 0
    weighting = "mass" if np.ptp(space.fit_weights[fitted]) else "plain"
    fit = "none" if space.fit == "none" else weighting
    target = space.centred_target[fitted]
    if fitted.sum() != space.analysed.sum():
        differences = ""
        if fit == "mass":
            differences = " It fits without masses, so its projections will differ from this model's."
        warn(
            "eigenvec.trr holds no fit target of another size than the vectors, so 'gmx anaeig' fits to its -s "
            f"structure.{differences} Give it the structure of the whole system that this model had as its --target"
        )
    return Eigenvectors(
        target if fitted.sum() == space.analysed.sum() else None,
        fit,
        model.origin.reshape(-1, 3),
        model.mass_weighted,
        model.components.reshape(model.n_components, -1, 3),
        np.nan_to_num(model.eigenvalues),
    )


def _nmd(model: Model, name: str) -> Nmd:
    space = coordinates_of(model, "an NMD file")
    if model.mass_weighted or model.patterns.size or is_unitless(model):
        warn("an NMD file shows how the atoms move along each mode. Imported again, it will not give these scores")
    lengths = np.linalg.norm(model.displacements, axis=1)
    scales = lengths * np.sqrt(np.abs(model.score_variances)) / ANGSTROM
    coordinates = model.origin.reshape(-1, 3) / ANGSTROM
    return Nmd(name, space.selection.table[space.analysed], coordinates, model.displacements / lengths[:, None], scales)
