"""`reweight`: from PLUMED's output to the weight of each frame."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from pcavars.energy.records.request import ReweightingRequest
from pcavars.energy.reweighting.arrays import has_named_columns
from pcavars.energy.reweighting.files import find_metadata, open_files
from pcavars.energy.reweighting.frames import warn_if_few_effective
from pcavars.energy.reweighting.tables import weigh_tables
from pcavars.energy.reweighting.weighted import WeightedFrames
from pcavars.support.aliases import PathLike
from pcavars.support.arguments import as_paths
from pcavars.support.callers import names_arguments
from pcavars.support.errors import PcavarsError, listing, warn

_MOST_WARNINGS = 5


@names_arguments()
def reweight(
    files: PathLike | Sequence[PathLike],
    temperature: float | None = None,
    columns: str | Sequence[str] = (),
    *,
    first_row: int | None = None,
    hills: PathLike | Sequence[PathLike] = (),
    walkers: bool = False,
    units: str | Sequence[str] | None = None,
    inputs: PathLike | Sequence[PathLike] = (),
    keep: str | Sequence[str] = (),
    repeats: bool = False,
    start: int | None = None,
) -> WeightedFrames:
    """Return the rows of biased runs with the weights that undo their biases, as `free_energy` uses them.

    The biases, the temperature and the units are read from each run's PLUMED input or log, so `files` is usually
    enough. What is known against the weights, such as a gap between umbrella windows, is issued as a warning.

    Args:
        files: The COLVAR files of walkers, windows, repeats or the parts of one run; or WHAM's metadata file.
        temperature: In K, where the runs do not state it; kT under natural units. For a multithermal run it is the
            temperature of the weights.
        columns: Bias columns to add up as they are. By default each bias counts once, by the rule of its type.
        first_row: The name that `BiasWeights` has for `start`.
        hills: As for `BiasWeights`.
        walkers: As for `BiasWeights`.
        units: As for `BiasWeights`.
        inputs: As for `BiasWeights`.
        keep: As for `BiasWeights`.
        repeats: As for `BiasWeights`.
        start: The first row of each file to use, from 0; by default a fifth into a run whose bias grows.
    """
    require_whole_numbers(start=start or 0, first_row=first_row or 0)
    if start is None:
        start = first_row
    elif first_row not in (None, start):
        raise PcavarsError(f"start and first_row both name the first row to use, found {start} and {first_row}")
    paths = _require_paths(files)
    metadata = find_metadata(paths, as_paths(inputs))
    if metadata:
        inputs = ()
    request = ReweightingRequest.of(temperature, columns, units, hills, inputs, keep, walkers, repeats)
    opened = open_files(paths, metadata, (), request)
    if not opened.tables:
        raise PcavarsError(f"{listing(paths)}: hills and kernels are no frames. Give the run's COLVAR file")
    frames = weigh_tables(opened.tables, opened.restrained, opened.request, start)
    for sentence in frames.weighing.objections()[:_MOST_WARNINGS]:
        warn(sentence)
    if frames.weighing.is_bare:
        warn(
            f"{opened.tables[0].file} has no bias column, and no input shows a bias, so all weights are equal. If "
            "there was a bias, name its column with `columns`, or the input with `inputs`"
        )
    warn_if_few_effective(frames.effective_frames, frames.n_frames)
    return frames


def require_whole_numbers(**arguments: Any) -> None:
    """Raise unless each of these arguments is an integer that is not negative."""
    for name, value in arguments.items():
        if not isinstance(value, int | np.integer) or value < 0:
            raise PcavarsError(f"expected a whole number from 0 as {name}, found {value!r}")


def _require_paths(files: Any) -> list[PathLike]:
    """Return one path or several as a list, and raise if `files` is anything else, such as a table of numbers."""
    can_be_paths = isinstance(files, os.PathLike) or np.iterable(files)
    if can_be_paths and not has_named_columns(files):
        paths = as_paths(files)
        if all(isinstance(path, str | os.PathLike) for path in paths):
            return paths
    raise PcavarsError(
        f"expected the paths of COLVAR files, found {type(files).__name__}. Numbers that are in memory go to "
        "free_energy, with their bias or weights"
    )
