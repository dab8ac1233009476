"""From a path to a Model or a Reference, and to what its folder recorded."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from pcavars.cv.model.model import Model, read_model
from pcavars.io.formats.tables.colvar import Colvar, read_colvar
from pcavars.io.formats.text import existing
from pcavars.support.aliases import PathLike
from pcavars.support.errors import PcavarsError

if TYPE_CHECKING:
    from pcavars.cv.reference.reference import Reference

MODEL_FILE, INPUT_FILE, PROJECTION_FILE = "model.npz", "plumed.dat", "projection.dat"


def source_file(path: PathLike) -> Path:
    """The model.npz of a folder, or the file itself."""
    file = Path(path)
    if file.is_dir() and not (file / MODEL_FILE).exists():
        raise PcavarsError(f"{file} has no {MODEL_FILE}. Expected a folder that 'pcavars build' or 'convert' wrote")
    return existing(file / MODEL_FILE if file.is_dir() else file)


def is_model_file(file: Path) -> bool:
    return file.suffix.lower() == ".npz"


def load(path: PathLike) -> Model:
    """Read a model folder, or its model.npz. For a reference PDB see `Reference.read` and `import_modes`."""
    file = source_file(path)
    if not is_model_file(file):
        raise PcavarsError(
            f"expected a model folder or an .npz file, found {file}. 'pcavars convert' makes a model of it"
        )
    model = read_model(file)
    if "trajectories" not in model.info:
        return model
    paths = [os.path.abspath(file.parent / str(name)) for name in model.info["trajectories"]]
    info = {**model.info, "trajectories": paths}
    if info.get("weighted") and file.name == MODEL_FILE:  # the weights that go with those trajectories are there
        info["projection"] = os.path.abspath(file.with_name(PROJECTION_FILE))
    return replace(model, info=info)


def load_source(path: PathLike, **reference_options: object) -> "Model | Reference":
    """A model, or a reference file with the options of its action line."""
    file = source_file(path)
    if is_model_file(file):
        return load(file)
    from pcavars.cv.reference.reference import Reference

    return Reference.read(file, **reference_options)  # type: ignore[arg-type]


def training_projection(file: Path) -> Colvar | None:
    """The projection that lies beside a model.npz, if any."""
    path = file.with_name(PROJECTION_FILE)
    return read_colvar(path, keep_repeats=True) if file.name == MODEL_FILE and path.is_file() else None
