"""`plumed_input`: all that `pcavars plumed` does, from Python."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from pcavars.cv.estimators.base import Estimator
from pcavars.cv.loading import load_source, source_file
from pcavars.cv.model.model import Model
from pcavars.cv.reference.versions import NEW
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.plumed.biases.settings import BiasSettings
from pcavars.plumed.inputs.job import InputRequest, LoadedCV, write_job
from pcavars.plumed.inputs.start import start_name
from pcavars.support.aliases import PathLike
from pcavars.support.arguments import as_words
from pcavars.support.callers import names_arguments
from pcavars.support.errors import PcavarsError


@names_arguments()
def plumed_input(
    source: PathLike | Model | Estimator,
    output: PathLike | None = None,
    *,
    action: Literal["stock", "pcavars", "pcarmsd", "python"] = "pcavars",
    bias: str | Sequence[str] | None = None,
    restart: bool = False,
    units: str | Sequence[str] | None = None,
    include: PathLike | None = None,
    prefix: str = "",
    stride: int | None = None,
    training: PathLike | None = None,
    plumed_version: str = NEW,
    pycv_plugin: PathLike | None = None,
    portable: bool = False,
    force: bool = False,
    temperature: float = 300.0,
    on: str | Sequence[str] | None = None,
    sigma: float | Sequence[float] | None = None,
    pace: int | None = None,
    walkers: int | Literal["mpi"] | None = None,
    walkers_dir: PathLike | None = None,
    height: float | None = None,
    bias_factor: float | None = None,
    bounds: Sequence[float] | None = None,
    barrier: float | None = None,
    range: Sequence[float] | None = None,
    kappa: float | None = None,
    windows: int | None = None,
    steps: int | None = None,
    first_step: int | None = None,
    wall_at: float | None = None,
    wall_kappa: float | None = None,
    start: Any = None,
    to: float | None = None,
    topology: Any = None,
) -> str | list[str]:
    """Write a PLUMED input that computes a CV, and biases it if asked. The files that it reads are always written.

    Each keyword is the flag of ``pcavars plumed`` with the same name, whose help gives its default. Energies are in
    kJ/mol whatever the `units`.

    Args:
        source: A model folder, a reference file, a `Model`, or an estimator that has run.
        output: The file to write the text to. Without it, the text is for a run in the working directory.
        action: The PLUMED actions that compute the CV. "stock" runs on any default build of 2.8 or later.
        bias: "metad", "pbmetad", "opes", "opes-explore", "umbrella", "steer" or "wall"; or a list of one of these and
            "wall".
        restart: Write the input that continues a run.
        units: PLUMED's UNITS, such as "A,kcal/mol".
        include: An input of yours, whose statements go before ours.
        prefix: It goes before all our labels and file names.
        on: The scores to bias.
        walkers: The number of walkers that share the bias, or "mpi".
        start: As --from, the structure at whose value steering starts: a file, a Universe or an array of one frame.
        topology: A file or a Universe of another system, such as a mutant, whose atom numbers the input is to have.

    Returns:
        The text; or a list of texts, for umbrella windows and for a number of walkers.
    """
    settings = BiasSettings(
        kinds=as_words(bias),
        temperature=temperature,
        on=as_words(on) or None,
        sigma=_as_numbers(sigma),
        pace=pace,
        walkers=walkers,
        walkers_dir=_as_path_text(walkers_dir),
        height=height,
        bias_factor=bias_factor,
        bounds=bounds,
        barrier=barrier,
        range=_as_numbers(range),
        kappa=kappa,
        windows=windows,
        steps=steps,
        first_step=first_step,
        wall_at=wall_at,
        wall_kappa=wall_kappa,
        start=None if start is None else start_name(start),
        to=to,
    )
    request = InputRequest(
        action=action,
        bias=settings,
        restart=restart,
        units=as_words(units),
        include=include,
        prefix=prefix,
        stride=stride,
        training=training,
        plumed_version=plumed_version,
        pycv_plugin=_as_path_text(pycv_plugin),
        portable=portable,
        force=force,
        start=start,
        topology=topology,
    )
    output_path = None if output is None else Path(output)
    inputs = write_job(_load_cv(source), request, output_path, workplace=Path()).inputs
    if inputs.numbered:
        return inputs.texts
    return inputs.texts[0]


def _as_numbers(value: float | Sequence[float] | None) -> list[float] | None:
    """Return one number or several as a flat list. None stays None."""
    if value is None:
        return None
    return np.ravel(value).tolist()


def _as_path_text(path: PathLike | None) -> str | None:
    """Return a path as a string. None stays None."""
    if path is None:
        return None
    return os.fspath(path)


def _load_cv(source: Any) -> LoadedCV:
    """Return the CV that `source` gives: a model folder, a reference file, a `Model`, or an estimator that has run."""
    if isinstance(source, Model):
        return LoadedCV(source, file=None)
    if isinstance(source, Estimator):
        results = source.results
        values = np.column_stack([results.projections, results.residuals])
        names = results.model.columns
        if results.weights is not None:
            values = np.column_stack([values, results.weights])
            names = (*names, "weight")
        no_periods = 0 * values[0]
        projection = Colvar("the frames", names, values, no_periods)
        return LoadedCV(results.model, file=None, projection=projection)
    if not isinstance(source, str | os.PathLike):
        raise PcavarsError(
            "expected a model folder, the path of a reference file, a Model or an estimator; "
            f"found {type(source).__name__}"
        )
    file = source_file(source)
    return LoadedCV(load_source(file), file)
