"""From a path to a Model or a Reference, and to what its folder recorded."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from pcavars.cv.model.model import Model, read_model
from pcavars.io.formats.tables.colvar import Colvar, read_colvar
from pcavars.io.formats.text import existing
from pcavars.support.aliases import PathLike
from pcavars.support.callers import names_arguments
from pcavars.support.errors import PcavarsError

if TYPE_CHECKING:
    from pcavars.cv.reference.reference import Reference

MODEL_FILE = "model.npz"
INPUT_FILE = "plumed.dat"
PROJECTION_FILE = "projection.dat"


def source_file(path: PathLike) -> Path:
    """Return the model.npz in the folder `path`, or `path` itself if it is a file. Raise if that does not exist."""
    file = Path(path)
    if not file.is_dir():
        return existing(file)
    if not (file / MODEL_FILE).exists():
        raise PcavarsError(f"{file} has no {MODEL_FILE}. Expected a folder that 'pcavars build' or 'convert' wrote")
    return existing(file / MODEL_FILE)


def is_model_file(file: Path) -> bool:
    """Tell by its suffix whether a file is a model, and not a reference PDB."""
    return file.suffix.lower() == ".npz"


@names_arguments()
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
    # The file names its training trajectories relative to its own folder.
    paths = [os.path.abspath(file.parent / str(name)) for name in model.info["trajectories"]]
    info = {**model.info, "trajectories": paths}
    if info.get("weighted") and file.name == MODEL_FILE:  # the weights that go with those trajectories are there
        info["projection"] = os.path.abspath(file.with_name(PROJECTION_FILE))
    return replace(model, info=info)


def load_source(path: PathLike, **reference_options: object) -> "Model | Reference":
    """Read a model, or else a reference file with `reference_options` as the keywords of `Reference.read`."""
    file = source_file(path)
    if is_model_file(file):
        return load(file)
    from pcavars.cv.reference.reference import Reference

    return Reference.read(file, **reference_options)  # type: ignore[arg-type]


def training_projection(file: Path) -> Colvar | None:
    """Read the projection.dat of the training frames that lies beside a model.npz, or return None if there is none."""
    path = file.with_name(PROJECTION_FILE)
    if file.name != MODEL_FILE or not path.is_file():
        return None
    return read_colvar(path, keep_repeats=True)
