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
from pcavars.cv.reference.versions import NEW, version_family
from pcavars.io.formats.tables.colvar import format_colvar
from pcavars.plumed.inputs.compose import InputSettings, write_inputs
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import PcavarsError, listing, warn
from pcavars.support.output import Content, refuse_overwrite, write_files

EIGENVALUE_FILE = "eigenvalues.dat"
_ALWAYS = (MODEL_FILE, INPUT_FILE, PROJECTION_FILE, EIGENVALUE_FILE, "reference.pdb")
FOLDER_FILES = (*_ALWAYS, "structure.pdb", "offset.pdb")


def refuse_used_folder(folder: Path, force: bool, of_coordinates: bool = False) -> None:
    """Only a model of coordinates can need the further files."""
    refuse_overwrite([folder / name for name in (FOLDER_FILES if of_coordinates else _ALWAYS)], force)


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
    info = {key: value for key, value in model.info.items() if key != "projection"}  # that of an earlier folder
    if "trajectories" in info:  # relative, so that the folder and its data can move together
        info["trajectories"] = [os.path.relpath(path, folder) for path in info["trajectories"]]
    stored = replace(model, info=info)
    native = write_inputs(model, None, InputSettings())
    chosen = native if action == "pcavars" else write_inputs(model, None, InputSettings(action))
    files: dict[str, Content] = {MODEL_FILE: model_bytes(stored), INPUT_FILE: chosen.texts[0]}
    files |= native.files | chosen.files
    names, rows = eigenvalue_table(model)
    files[EIGENVALUE_FILE] = format_colvar(names, [rows])
    if not isinstance(source, Model):
        results = source.results if isinstance(source, Estimator) else source
        weights = [] if results.weights is None else [results.weights]
        rows = np.column_stack([results.times, results.projections, results.residuals, *weights])
        names = ("time", *model.columns, *["weight"] * len(weights))
        unit, settings = model.info.get("time_unit", "ps"), {"weights": "weight"} if weights else {}
        files[PROJECTION_FILE] = format_colvar(names, [rows], time_unit=unit, settings=settings)
    changed = _changed_files(folder, native.files)
    # The files of a stock input are named after their content, so one that exists is the same.
    due = {
        name: content for name, content in files.items() if name in FOLDER_FILES or not _holds(folder / name, content)
    }
    write_files({folder / name: content for name, content in due.items()}, force)
    if PROJECTION_FILE not in files:
        (folder / PROJECTION_FILE).unlink(missing_ok=True)  # it would be taken for this model's
    if changed:
        _warn_of_new_variable(folder, changed)


def _holds(path: Path, content: Content) -> bool:
    return isinstance(content, str) and path.is_file() and path.read_bytes() == content.encode()


def _changed_files(folder: Path, files: dict[str, str]) -> list[str]:
    return [name for name, text in files.items() if (folder / name).is_file() and not _holds(folder / name, text)]


def _warn_of_new_variable(folder: Path, changed: list[str]) -> None:
    """An input names its files, and PLUMED reads whatever they now hold."""
    inputs = [path for path in sorted(folder.glob("*.dat")) if path.name not in FOLDER_FILES and path.is_file()]
    readers = [path.name for path in inputs if any(f"={name} ".encode() in path.read_bytes() for name in changed)]
    known = f", such as {listing(readers)}," if readers else ""
    warn(
        f"{folder} now holds another CV. Earlier inputs that read its {' or '.join(changed)}{known} no longer give "
        "the one that they were written for: do not continue their runs. Inputs of --action stock keep theirs"
    )


def eigenvalue_table(model: Model) -> tuple[tuple[str, ...], Floats]:
    """Names and rows for all eigenvalues that are known."""
    values = model.spectrum if len(model.spectrum) >= model.n_components else model.eigenvalues
    numbers = np.arange(1, len(values) + 1)
    if METHODS[model.method].has_timescales:
        timescales = implied_timescales(values, model.info.get("lag_time", np.nan))
        timescales[: model.n_components] = model.timescales
        return ("component", "eigenvalue", "timescale"), np.column_stack([numbers, values, timescales])
    if is_unitless(model):
        return ("component", "eigenvalue"), np.column_stack([numbers, values])
    shares = values / model.total_variance
    return ("component", "eigenvalue", "explained", "cumulative"), np.column_stack(
        [numbers, values, shares, shares.cumsum()]
    )
