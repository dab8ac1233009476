"""`free_energy`: from PLUMED's output to a surface, the differences between states, and a verdict."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import numpy as np

from pcavars.energy.records.columns import variable_columns
from pcavars.energy.records.request import ReweightingRequest
from pcavars.energy.reweighting.api import require_whole_numbers
from pcavars.energy.reweighting.arrays import as_runs, is_data, require_same_order
from pcavars.energy.reweighting.exported import require_setting_of
from pcavars.energy.reweighting.files import OpenedFiles, find_metadata, open_files
from pcavars.energy.reweighting.given import GivenData, read_entries
from pcavars.energy.reweighting.series import using_columns
from pcavars.energy.reweighting.tables import weigh_tables
from pcavars.energy.reweighting.weighted import WeightedFrames
from pcavars.energy.runs.reading import read_run
from pcavars.energy.runs.run import with_further_problem
from pcavars.energy.runs.summed import read_summed
from pcavars.energy.surfaces import labels as labelling
from pcavars.energy.surfaces.hill_surface import HillSurface
from pcavars.energy.surfaces.histograms import Histograms
from pcavars.energy.surfaces.options import as_bins, as_spans, as_widths
from pcavars.energy.surfaces.result import FreeEnergy
from pcavars.energy.surfaces.reweighted import ReweightedSurface
from pcavars.energy.surfaces.states import Partition, Ranges, as_ranges
from pcavars.energy.surfaces.watershed import MOST_BASINS
from pcavars.io.formats.tables.colvar import Colvar, ColvarHeader
from pcavars.io.formats.tables.hills import hill_variables
from pcavars.support.aliases import PathLike
from pcavars.support.arguments import as_paths, as_words
from pcavars.support.callers import names_arguments
from pcavars.support.errors import PcavarsError, collected_warnings, listing
from pcavars.support.limits import require_counts

_MOST_VARIABLES = 3


@dataclass(frozen=True, eq=False)
class SurfaceRequest:
    """What the user asks to have estimated.

    Attributes:
        names: The CVs; none if the user chose none.
        ranges: The states, if they are ranges of columns.
        labels: The states, if they are a label for each row or the name of a column of labels.
        bins: As for `free_energy`, like `smooth` and `stages`.
        spans: What `free_energy` calls `range`.
    """

    names: tuple[str, ...]
    ranges: Ranges | None
    labels: Any
    bins: Any
    spans: Any
    smooth: Any
    stages: int

    @classmethod
    def of(
        cls, on: Any, states: Any, bins: Any, spans: Any, smooth: Any, stages: int, has_rows: bool
    ) -> "SurfaceRequest":
        """Check the arguments of `free_energy`, and make a request. `has_rows` tells that the frames are in memory."""
        asked = cls(tuple(as_words(on)), None, None, bins, spans, smooth, stages)
        if labelling.are_labels(states, has_rows):
            asked = replace(asked, labels=states)
        else:
            asked = replace(asked, ranges=as_ranges(states))
        if len(set(asked.names)) < len(asked.names):
            raise PcavarsError(f"expected different CVs, found {listing(asked.names)}")
        require_whole_numbers(stages=stages)
        require_counts(stages=stages or None)
        return asked

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns in use: the CVs, and those that the ranges of the states name."""
        if self.ranges is None:
            return self.names
        return tuple(dict.fromkeys([*self.names, *self.ranges.columns]))

    @property
    def possible_states(self) -> tuple[str, ...]:
        """The names of the states that are ranges; or else all that basins can get."""
        if self.ranges is None:
            return tuple(ascii_uppercase[:MOST_BASINS])
        return self.ranges.names

    def with_default(self, names: Sequence[str]) -> "SurfaceRequest":
        """Return this request along the CVs `names`, unless the user chose some."""
        return replace(self, names=self.names or tuple(names))


@names_arguments()
def free_energy(
    files: Any,
    on: str | Sequence[str] | None = None,
    temperature: float | None = None,
    *,
    states: Any = None,
    start: int | None = None,
    bias_columns: str | Sequence[str] = (),
    hills: PathLike | Sequence[PathLike] = (),
    inputs: PathLike | Sequence[PathLike] = (),
    keep: str | Sequence[str] = (),
    walkers: bool = False,
    repeats: bool = False,
    units: str | Sequence[str] | None = None,
    bins: int | Sequence[int] | None = None,
    range: Sequence[float] | Sequence[Sequence[float]] | None = None,
    smooth: bool | float | Sequence[float] = False,
    stages: int = 0,
    weights: Any = None,
    bias: Any = None,
    periodic: Mapping[str, tuple[float, float]] | None = None,
) -> FreeEnergy:
    """Compute the free-energy surface (FES) along one to three CVs, with its states, their errors and a verdict.

    Args:
        files: COLVAR files, HILLS files, the STATE of OPES, or WHAM's metadata file. Or the frames from `reweight`.
            Or an array (frames, CVs), a DataFrame, or a list with one of those for each run.
        on: The columns that span the FES.
        temperature: In K, where the runs do not state it; kT under natural units. For a multithermal run it is the
            temperature of the result.
        states: As ``{name: {column: (low, high)}}``, or the words of --state; by default the basins of the FES. Or
            labels: the name of a column, or a string, integer or boolean for each row of an array, a DataFrame or
            weighted frames. None, NaN and negative numbers mean no state. The states are in sorted order, or in
            that of a Categorical's categories, and the first is the zero of free energy.
        start: The first row of each file to use, from 0; by default a fifth into a run whose bias grows.
        bias_columns: As `columns` of `BiasWeights`.
        hills: As for `BiasWeights`.
        inputs: As for `BiasWeights`.
        keep: As for `BiasWeights`.
        walkers: As for `BiasWeights`.
        repeats: As for `BiasWeights`.
        units: As for `BiasWeights`.
        bins: The number of bins along each CV.
        range: The (low, high) of the grid along each CV.
        smooth: The width of a Gaussian kernel along each CV, in its unit; True for half a default bin.
        stages: For HILLS, also give the FES after this many equal parts of the run.
        weights: For arrays, each frame's weight, as numbers or as the name of a column.
        bias: For arrays, each frame's bias energy in kJ/mol, in place of `weights`.
        periodic: For arrays, the periodic columns as ``{column: (low, high)}``.
    """
    if isinstance(files, Iterator):  # such as that of Path.glob, which could be read only once
        files = list(files)
    if isinstance(files, list | tuple) and any(isinstance(entry, WeightedFrames) for entry in files):
        raise PcavarsError("expected the frames of one call of reweight. Give it the files of all runs together")
    is_weighted = isinstance(files, WeightedFrames)
    is_in_memory = is_weighted or is_data(files)
    asked = SurfaceRequest.of(on, states, bins, range, smooth, stages, has_rows=is_in_memory)
    require_whole_numbers(start=start or 0)
    has_array_arguments = weights is not None or bias is not None or bool(periodic)
    request = ReweightingRequest.of(temperature, bias_columns, units, hills, (), keep, walkers, repeats)
    if not is_in_memory:
        if has_array_arguments:
            raise PcavarsError(
                "weights, bias and periodic go with arrays. For a file, name its columns with bias_columns"
            )
        return estimator_of_files(as_paths(files), as_paths(inputs), asked, request, start).result()
    request = _with_inputs(request, as_paths(inputs))
    if is_weighted:
        _refuse_reweighting_again(request, start, has_array_arguments)
        return _from_frames(files, asked, request).result()
    return _from_arrays(files, asked, request, start, weights, bias, periodic or {}).result()


def estimator_of_files(
    files: Sequence[PathLike],
    inputs: Sequence[PathLike],
    asked: SurfaceRequest,
    request: ReweightingRequest,
    start: int | None,
) -> ReweightedSurface | HillSurface:
    """Read the `files` of `free_energy`, and return what gives their free energy and the rows behind its states.

    `inputs` are the user's PLUMED inputs or logs, or WHAM's metadata file, which the `request` does not hold yet.
    """
    metadata = find_metadata(files, inputs)
    if not metadata:
        request = _with_inputs(request, inputs)
    opened = open_files(files, metadata, asked.names, request)
    if opened.tables:
        return _from_tables(opened, asked, start)
    return _from_gaussians(opened, asked, start)


def _with_inputs(request: ReweightingRequest, inputs: Sequence[PathLike]) -> ReweightingRequest:
    """Return the request with these inputs or logs. Raise if one is neither."""
    paths = [Path(path) for path in inputs]
    for path in paths:
        request.files.require_description(path)
    return replace(request, inputs=paths)


def _refuse_reweighting_again(request: ReweightingRequest, start: int | None, has_array_arguments: bool) -> None:
    """Raise if the call has arguments that could not change frames which are weighted already."""
    if has_array_arguments:
        raise PcavarsError("weights, bias and periodic go with arrays. To use them, give the frames' to_pandas()")
    is_given = {
        "start": start is not None,
        "bias_columns": request.columns,
        "hills": request.hills,
        "inputs": request.inputs,
        "keep": request.keep,
        "walkers": request.walkers,
        "repeats": request.repeats,
    }
    names = [name for name, value in is_given.items() if value]
    if names:
        raise PcavarsError(f"the frames are weighted already, so give {listing(names)} to reweight instead")


def _from_frames(frames: WeightedFrames, asked: SurfaceRequest, request: ReweightingRequest) -> ReweightedSurface:
    """Estimate the free energy from the frames of `reweight`, whose temperature and unit the `request` may repeat."""
    require_setting_of(frames, request)
    asked = asked.with_default(tuple(frames.domains) or variable_columns(frames.columns))
    _require_fit_for_frames(asked, frames.columns)
    return _estimate_with_labels_by_frame(using_columns(frames, asked.columns), asked)


def _from_tables(opened: OpenedFiles, asked: SurfaceRequest, start: int | None) -> ReweightedSurface:
    """Reweight COLVAR tables from their row `start` on, and estimate the free energy from them."""
    asked = asked.with_default(opened.restrained)
    if asked.labels is not None and not isinstance(asked.labels, str):
        raise PcavarsError(
            "a label for each row goes with arrays, or with the frames that reweight gives. For a file, name its "
            "column of labels, or give ranges"
        )
    first = opened.tables[0]
    if not asked.stages and not 1 <= len(asked.names) <= _MOST_VARIABLES:
        raise PcavarsError(_ask_for_variables(asked, first.names) + _further_needs(first, opened.request))
    _require_fit_for_frames(asked, first.names)
    return _estimate_with_labels_by_frame(weigh_tables(opened.tables, asked.columns, opened.request, start), asked)


def _from_arrays(
    data: Any,
    asked: SurfaceRequest,
    request: ReweightingRequest,
    start: int | None,
    weights: Any,
    bias: Any,
    periodic: Mapping[str, tuple[float, float]],
) -> ReweightedSurface:
    """Estimate the free energy from arrays or DataFrames. The last four arguments are those of `free_energy`."""
    entries = read_entries(data, asked.names, periodic)
    for numbers in (weights, bias):
        require_same_order(as_runs(data), numbers, "weights or energies")
    given = GivenData.of(entries, request, weights, bias)
    asked = asked.with_default(variable_columns(list(entries[0].columns)))
    _require_fit_for_frames(asked, list(entries[0].columns))
    frames, find_places = given.weigh(asked.columns, start)
    if asked.labels is None:
        return _estimate(frames, asked, asked.ranges)
    labels = labelling.labels_of_rows(as_runs(data), [entry.length for entry in entries], asked.labels)
    frames, states = labelling.attach(frames, labels._replace(codes=labels.codes[find_places()]), asked.names)
    return _estimate(frames, asked, states)


def _from_gaussians(opened: OpenedFiles, asked: SurfaceRequest, start: int | None) -> HillSurface:
    """Sum the hills of metadynamics, or the kernels of an OPES state. A `start` is refused."""
    if start is not None or opened.request.columns or opened.request.hills or asked.smooth is not False:
        raise PcavarsError("--start, --bias-column, --hills and --smooth go with COLVAR files, not with hills alone")
    if asked.labels is not None:
        raise PcavarsError("hills have no rows to label. Give the states as ranges, or give the run's COLVAR")
    paths = _files_on_variables(opened.gaussians, asked.names)
    names = asked.names or hill_variables(opened.gaussians[paths[0]].names)
    bins = as_bins(asked.bins, names)
    spans = as_spans(asked.spans, names)
    return HillSurface(read_summed(paths, opened.request), names, bins, spans, asked.ranges, asked.stages)


def _estimate_with_labels_by_frame(frames: WeightedFrames, asked: SurfaceRequest) -> ReweightedSurface:
    """Estimate the free energy, where any labels that are `asked` for have one entry for each of these frames."""
    if asked.labels is None:
        return _estimate(frames, asked, asked.ranges)
    frames, states = labelling.attach(frames, labelling.labels_of_frames(frames, asked.labels), asked.names)
    return _estimate(frames, asked, states)


def _estimate(frames: WeightedFrames, asked: SurfaceRequest, states: Partition | None) -> ReweightedSurface:
    """Estimate the free energy from weighted frames. Without `states`, those are the basins of the surface."""
    names = asked.names
    widths = as_widths(asked.smooth, names)
    histograms = Histograms(frames, names, as_bins(asked.bins, names), as_spans(asked.spans, names), widths)
    return ReweightedSurface(frames, histograms, states)


def _require_fit_for_frames(asked: SurfaceRequest, columns: Sequence[str]) -> None:
    """Raise, before any long work, unless a histogram of frames with these `columns` can give what is `asked`."""
    if asked.stages:
        raise PcavarsError(
            "--stages goes with HILLS alone. For COLVAR files, --html plots the free-energy difference against time"
        )
    if not 1 <= len(asked.names) <= _MOST_VARIABLES:
        raise PcavarsError(_ask_for_variables(asked, columns))
    as_bins(asked.bins, asked.names)
    as_spans(asked.spans, asked.names)
    as_widths(asked.smooth, asked.names)


def _ask_for_variables(asked: SurfaceRequest, columns: Sequence[str]) -> str:
    """Return the message for too few or too many CVs, which offers those among the `columns`."""
    offered = listing(variable_columns(columns), 20) or "its columns"
    return f"expected one to three CVs, found {len(asked.names)}. Choose with --on, among {offered}"


def _further_needs(table: Colvar, request: ReweightingRequest) -> str:
    """Return, as the end of a message, all else that reweighting this table would go on to ask for; or nothing."""
    try:
        with collected_warnings():
            read_run(table, np.arange(len(table.values)), request, next(iter(request.inputs), None))
    except PcavarsError as error:
        return with_further_problem("", error, table.file)
    return ""


def _files_on_variables(headers: Mapping[Path, ColvarHeader], names: Sequence[str]) -> list[Path]:
    """Return the files whose hills are on the CVs `names`, or else all. PBMETAD has a file for each CV."""
    variables = {path: hill_variables(header.names) for path, header in headers.items()}
    chosen = [path for path in variables if set(names) <= set(variables[path])] or list(variables)
    kinds = dict.fromkeys(",".join(variables[path]) for path in chosen)
    if len(kinds) > 1:
        raise PcavarsError(f"the files have hills on different CVs: {' and '.join(kinds)}. Choose with --on")
    return chosen
