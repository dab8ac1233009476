"""Writing a model folder: model.npz, PLUMED's files, the eigenvalues and the training projection."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from pcavars.cv.estimators.base import Estimator, Results
from pcavars.cv.loading import INPUT_FILE, MODEL_FILE, PROJECTION_FILE
from pcavars.cv.model.methods import METHODS
from pcavars.cv.model.model import Model, implied_timescales, is_unitless, model_bytes
from pcavars.cv.model.table_fingerprints import fingerprint_settings
from pcavars.cv.reference.versions import NEW, version_family
from pcavars.io.formats.tables.colvar import format_colvar
from pcavars.io.trajectory.origins import origin_comments
from pcavars.plumed.inputs.compose import InputSettings, compose_inputs
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.callers import names_arguments
from pcavars.support.errors import PcavarsError, listing, warn
from pcavars.support.output import Content, refuse_overwrite, write_files

EIGENVALUE_FILE = "eigenvalues.dat"
_FILES_OF_EVERY_MODEL = (MODEL_FILE, INPUT_FILE, PROJECTION_FILE, EIGENVALUE_FILE, "reference.pdb")
FOLDER_FILES = (*_FILES_OF_EVERY_MODEL, "structure.pdb", "offset.pdb")


def refuse_used_folder(folder: Path, force: bool, of_coordinates: bool = False) -> None:
    """Raise if `folder` has a file that writing a model would replace, unless `force` allows that.

    `of_coordinates` says that the model is one of Cartesian coordinates, which alone can need two further PDB files.
    """
    names = FOLDER_FILES if of_coordinates else _FILES_OF_EVERY_MODEL
    refuse_overwrite([folder / name for name in names], force)


@names_arguments()
def write_folder(
    source: Model | Estimator | Results,
    folder: PathLike,
    *,
    action: Literal["stock", "pcavars"] = "pcavars",
    plumed_version: str = NEW,
    force: bool = False,
) -> None:
    """Write a model folder: model.npz, reference.pdb, eigenvalues.dat, and a plumed.dat that runs from inside it.

    Args:
        source: A `Model`, or an estimator that has run. An estimator also gives projection.dat, from which biases take
            their defaults.
        folder: The folder to write.
        action: What plumed.dat uses, as for `plumed_input`.
        plumed_version: It changes nothing, since either input suits every version that has its actions.
        force: Replace the files of an earlier model.
    """
    version_family(plumed_version)
    if action not in ("stock", "pcavars"):
        raise PcavarsError(
            f"expected the action 'stock' or 'pcavars', found {action!r}. plumed_input writes the others"
        )
    folder = Path(folder)
    refuse_used_folder(folder, force)
    model = source if isinstance(source, Model) else source.model

    # The files of PCAVARS, reference.pdb among them, are written whichever action plumed.dat uses.
    pcavars_input = compose_inputs(model, None, InputSettings())
    chosen_input = pcavars_input
    if action != "pcavars":
        chosen_input = compose_inputs(model, None, InputSettings(action))
    files: dict[str, Content] = {MODEL_FILE: model_bytes(_as_stored_in(folder, model))}
    files[INPUT_FILE] = chosen_input.texts[0]
    files |= pcavars_input.files | chosen_input.files
    column_names, rows = eigenvalue_table(model)
    files[EIGENVALUE_FILE] = format_colvar(column_names, [rows])
    if isinstance(source, Estimator):
        files[PROJECTION_FILE] = _projection_table(model, source.results)
    elif not isinstance(source, Model):
        files[PROJECTION_FILE] = _projection_table(model, source)

    changed = _changed_files(folder, pcavars_input.files)
    # The files of a stock input are named after their content, so one that exists is the same.
    to_write = {
        folder / name: content
        for name, content in files.items()
        if name in FOLDER_FILES or not _has_content(folder / name, content)
    }
    write_files(to_write, force)
    if PROJECTION_FILE not in files:
        (folder / PROJECTION_FILE).unlink(missing_ok=True)  # it would be taken for this model's
    if changed:
        _warn_of_new_variable(folder, changed)


def eigenvalue_table(model: Model) -> tuple[tuple[str, ...], Floats]:
    """Return the column names and the rows of eigenvalues.dat, with one row for each eigenvalue that is known.

    Beside the eigenvalues stand their implied timescales, or their shares of the variance, where those have a meaning.
    """
    eigenvalues = model.spectrum if len(model.spectrum) >= model.n_components else model.eigenvalues
    numbers = np.arange(1, len(eigenvalues) + 1)
    if METHODS[model.method].has_timescales:
        timescales = implied_timescales(eigenvalues, model.info.get("lag_time", np.nan))
        timescales[: model.n_components] = model.timescales
        return ("component", "eigenvalue", "timescale"), np.column_stack([numbers, eigenvalues, timescales])
    if is_unitless(model):
        return ("component", "eigenvalue"), np.column_stack([numbers, eigenvalues])
    shares = eigenvalues / model.total_variance
    rows = np.column_stack([numbers, eigenvalues, shares, shares.cumsum()])
    return ("component", "eigenvalue", "explained", "cumulative"), rows


def _as_stored_in(folder: Path, model: Model) -> Model:
    """Return the model with the paths in its `info` made fit for storing it in `folder`."""
    info = dict(model.info)
    info.pop("projection", None)  # that of an earlier folder
    if "trajectories" in info:  # relative, so that the folder and its data can move together
        info["trajectories"] = [os.path.relpath(path, folder) for path in info["trajectories"]]
    return replace(model, info=info)


def _projection_table(model: Model, results: Results) -> Content:
    """Return the content of projection.dat: each training frame's time, scores, residual and, if it has one, weight."""
    names = ["time", *model.columns]
    columns = [results.times, results.projections, results.residuals]
    settings = fingerprint_settings(model)
    if results.weights is not None:
        names.append("weight")
        columns.append(results.weights)
        settings["weights"] = "weight"
    time_unit = model.info.get("time_unit", "ps")
    origins = results._origins  # noqa: SLF001
    comments = [] if origins is None else list(origin_comments(origins))
    return format_colvar(names, [np.column_stack(columns)], time_unit=time_unit, settings=settings, comments=comments)


def _has_content(path: Path, content: Content) -> bool:
    """Return whether the file exists and holds just this text. Content that is not one string never matches."""
    return isinstance(content, str) and path.is_file() and path.read_bytes() == content.encode()


def _changed_files(folder: Path, files: dict[str, str]) -> list[str]:
    """Return the names of those `files` (name: new text) that exist in `folder` with another text."""
    return [name for name, text in files.items() if (folder / name).is_file() and not _has_content(folder / name, text)]


def _warn_of_new_variable(folder: Path, changed: list[str]) -> None:
    """Warn that earlier inputs give another CV, since the files in `folder` with the names `changed` were replaced.

    An input only names its files, and PLUMED reads whatever they hold.
    """
    affected_inputs = []
    for path in sorted(folder.glob("*.dat")):
        if path.name in FOLDER_FILES or not path.is_file():
            continue
        text = path.read_bytes()
        if any(f"={name} ".encode() in text for name in changed):
            affected_inputs.append(path.name)
    examples = f", such as {listing(affected_inputs)}," if affected_inputs else ""
    warn(
        f"{folder} now holds another CV. Earlier inputs that read its {' or '.join(changed)}{examples} no longer give "
        "the one that they were written for: do not continue their runs. Inputs of --action stock keep theirs"
    )
