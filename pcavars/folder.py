"""Writing a model folder: model.npz, PLUMED's files, the eigenvalues and the training projection."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from pcavars.estimators.base import Estimator, Results
from pcavars.formats.colvar import format_colvar
from pcavars.inputs.compose import InputSettings, write_inputs
from pcavars.loading import INPUT_FILE, MODEL_FILE, PROJECTION_FILE
from pcavars.model.model import Model, implied_timescales, model_bytes
from pcavars.reference.versions import NEW, version_family
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.output import Content, refuse_overwrite, write_files

EIGENVALUE_FILE = "eigenvalues.dat"
_ALWAYS = (MODEL_FILE, INPUT_FILE, PROJECTION_FILE, EIGENVALUE_FILE, "reference.pdb")
FOLDER_FILES = (*_ALWAYS, "structure.pdb", "offset.pdb")


def refuse_used_folder(folder: Path, force: bool) -> None:
    refuse_overwrite([folder / name for name in _ALWAYS], force)


def write_folder(
    source: Model | Estimator | Results, folder: PathLike, *, plumed_version: str = NEW, force: bool = False
) -> None:
    """Write model.npz, reference.pdb, a plumed.dat that runs from inside the folder, and eigenvalues.dat.

    From a `PCA` or `TICA` that has run, also projection.dat, from which biases take their defaults.
    """
    folder = Path(folder)
    refuse_used_folder(folder, force)
    model = source if isinstance(source, Model) else source.model
    stored = model
    if "trajectories" in model.info:  # relative, so that the folder and its data can move together
        paths = [os.path.relpath(path, folder) for path in model.info["trajectories"]]
        stored = replace(model, info={**model.info, "trajectories": paths})
    inputs = write_inputs(model, folder / MODEL_FILE, InputSettings(version=version_family(plumed_version)))
    files: dict[str, Content] = {MODEL_FILE: model_bytes(stored), INPUT_FILE: inputs.texts[0], **inputs.files}
    names, rows = eigenvalue_table(model)
    files[EIGENVALUE_FILE] = format_colvar(names, [rows])
    if not isinstance(source, Model):
        results = source.results if isinstance(source, Estimator) else source
        weights = [] if results.weights is None else [results.weights]
        rows = np.column_stack([results.times, results.projections, results.residuals, *weights])
        files[PROJECTION_FILE] = format_colvar(("time", *model.columns, *["weight"] * len(weights)), [rows])
    write_files({folder / name: content for name, content in files.items()}, force)
    if PROJECTION_FILE not in files:
        (folder / PROJECTION_FILE).unlink(missing_ok=True)  # it would be taken for this model's


def eigenvalue_table(model: Model) -> tuple[tuple[str, ...], Floats]:
    """Names and rows for all eigenvalues that are known."""
    values = model.spectrum if len(model.spectrum) >= model.n_components else model.eigenvalues
    numbers = np.arange(1, len(values) + 1)
    if model.method == "tica":
        timescales = implied_timescales(values, model.info.get("lag_time", np.nan))
        timescales[: model.n_components] = model.timescales
        return ("component", "eigenvalue", "timescale"), np.column_stack([numbers, values, timescales])
    shares = values / model.total_variance
    return ("component", "eigenvalue", "explained", "cumulative"), np.column_stack(
        [numbers, values, shares, shares.cumsum()]
    )
