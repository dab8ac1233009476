"""`free_energy`: from PLUMED's output to a surface, the differences between states, and a verdict."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.energy.records.columns import variable_columns
from pcavars.energy.records.scene import ReweightingRequest
from pcavars.energy.records.thermostat import Unit
from pcavars.energy.reweighting.tables import weigh_tables
from pcavars.energy.runs.metadata import read_umbrellas
from pcavars.energy.runs.reading import read_run
from pcavars.energy.runs.summed import read_summed
from pcavars.energy.surfaces.hill_surface import HillSurface
from pcavars.energy.surfaces.histograms import Histograms
from pcavars.energy.surfaces.result import FreeEnergy
from pcavars.energy.surfaces.reweighted import Reweighted
from pcavars.energy.surfaces.states import as_ranges
from pcavars.energy.surfaces.tables import GIVEN, as_tables, is_data, require_same_order, with_given
from pcavars.io.formats.tables.colvar import Colvar, ColvarHeader, header_of, read_colvar
from pcavars.io.formats.tables.hills import gaussian_kind, hill_variables
from pcavars.io.formats.tables.wham import is_metadata
from pcavars.io.formats.text import existing, first_lines
from pcavars.support.aliases import PathLike
from pcavars.support.arguments import as_paths, as_words
from pcavars.support.errors import PcavarsError, collected_warnings, listing, require_positive
from pcavars.support.limits import require_counts

_MOST_POINTS = 4_000_000


def free_energy(
    files: Any,
    on: str | Sequence[str] | None = None,
    temperature: float | None = None,
    *,
    states: Mapping[str, Mapping[str, tuple[float | None, float | None]]] | Sequence[str] | None = None,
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
    """The free-energy surface (FES) along one to three CVs, with its states, their errors and a verdict.

    Args:
        files: COLVAR files, HILLS files, the STATE of OPES, or WHAM's metadata file. Or an array (frames, CVs), a
            DataFrame, or a list with one of those for each run.
        on: The columns that span the FES.
        temperature: In K, where the runs do not state it; kT under natural units. For a multithermal run it is the
            temperature of the result.
        states: As ``{name: {column: (low, high)}}``, or the words of --state; by default the basins of the FES.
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
    names, ranges = tuple(as_words(on)), as_ranges(states)
    if len(set(names)) < len(names):
        raise PcavarsError(f"expected different CVs, found {listing(names)}")
    _require_whole(start=start or 0, stages=stages)
    require_counts(stages=stages or None)
    metadata = None if is_data(files) else _metadata_among(as_paths(files), as_paths(inputs))
    request = ReweightingRequest.of(
        temperature, bias_columns, units, hills, () if metadata else inputs, keep, walkers, repeats
    )
    if is_data(files):
        tables, request = _given_tables(files, names, request, weights, bias, periodic or {})
        names = names or variable_columns(tables[0].names)
    elif weights is not None or bias is not None or periodic:
        raise PcavarsError("weights, bias and periodic go with arrays. For a file, name its columns with bias_columns")
    elif metadata:
        chosen = [existing(path) for path in as_paths(files) if Path(path) != metadata]
        tables, restrained, request = read_umbrellas(metadata, names, request, chosen)
        names = names or restrained
    else:
        colvars, summed = _sorted_files([Path(path) for path in as_paths(files)])
        if not colvars:
            if start is not None or bias_columns or hills or smooth is not False:
                raise PcavarsError(
                    "--start, --bias-column, --hills and --smooth go with COLVAR files, not with hills alone"
                )
            paths = _on_variables(summed, names)
            names = names or hill_variables(summed[paths[0]].names)
            counts, spans = _bins(bins, names), _spans(range, names)
            return HillSurface(read_summed(paths, request), names, counts, spans, ranges).result(stages)
        request = replace(request, hills=[*summed, *request.hills])
        tables = [read_colvar(file) for file in colvars]
    if stages:
        raise PcavarsError(
            "--stages goes with HILLS alone. For COLVAR files, --html plots the free-energy difference against time"
        )
    if not 1 <= len(names) <= 3:
        raise _lacks_variables(tables[0], len(names), request)
    grid = _bins(bins, names), _spans(range, names), _widths(smooth, names)
    sampled = weigh_tables(tables, tuple(dict.fromkeys([*names, *(ranges.columns if ranges else ())])), request, start)
    return Reweighted(sampled, Histograms(sampled, names, *grid), ranges).result()


def _metadata_among(files: Sequence[PathLike], inputs: Sequence[PathLike]) -> Path | None:
    """Find WHAM's metadata file, which stands in place of the tables or of their inputs."""
    found = [Path(path) for path in (*files[:1], *inputs[:1]) if is_metadata(Path(path))]
    if found and (len(found) > 1 or len(inputs) > (found[0] in map(Path, inputs))):
        raise PcavarsError(f"{found[0]} is WHAM's metadata file, which states all restraints. Name no other input")
    return found[0] if found else None


def _lacks_variables(table: Colvar, count: int, request: ReweightingRequest) -> PcavarsError:
    """Ask for the CVs, and at once for all else that reweighting would go on to ask for."""
    offered = listing(variable_columns(table.names), 20) or "its columns"
    message = f"expected one to three CVs, found {count}. Choose with --on, among {offered}"
    try:
        with collected_warnings():
            read_run(table, np.arange(len(table.values)), request, next(iter(request.inputs), None))
    except PcavarsError as error:
        message += f". Besides, {str(error).removeprefix(f'{table.file}: ')}"
    return PcavarsError(message)


def _given_tables(
    data: Any,
    names: Sequence[str],
    request: ReweightingRequest,
    weights: Any,
    bias: Any,
    periodic: Mapping[str, tuple[float, float]],
) -> tuple[list[Colvar], ReweightingRequest]:
    """Given weights are on one scale, so their runs are pooled."""
    tables, unit = as_tables(data, names, periodic), request.unit or Unit()
    if request.temperature is None and not request.inputs:
        raise PcavarsError("a free energy from arrays needs the temperature")
    if (weights is not None) + (bias is not None) + bool(request.columns) > 1:
        raise PcavarsError("expected only one of weights, bias and bias_columns")
    request = replace(request, unit=request.unit if request.inputs else unit)
    if weights is None and bias is None:
        return tables, request
    thermal_energy = unit.boltzmann * (request.temperature or 1.0) if bias is None else None
    require_same_order(data, bias if weights is None else weights)
    tables = with_given(tables, bias if weights is None else weights, thermal_energy)
    are_pooled = request.walkers or (bias is None and not request.repeats)
    return tables, replace(request, columns=[GIVEN], walkers=are_pooled, as_given=bias is None or len(tables) == 1)


def _sorted_files(files: Sequence[Path]) -> tuple[list[Path], dict[Path, ColvarHeader]]:
    """COLVAR files; and files of hills or of an OPES state, with their headers."""
    if not files:
        raise PcavarsError("expected one or more COLVAR, HILLS or STATE files, found none")
    headers, seen = {file: header_of(first_lines(file)) for file in files}, set()
    kinds = {file: gaussian_kind(*header) for file, header in headers.items()}
    for file in files:
        if file.resolve() in seen:
            raise PcavarsError(f"{file} is named twice, and would count twice. Name it once")
        if any(f"nbins_{name}" in headers[file].settings for name in headers[file].names):
            raise PcavarsError(
                f"{file} is a grid, such as the surface that sum_hills writes, and no time series. Give the HILLS or "
                "the COLVAR from which it was made"
            )
        if kinds[file] == "kernels":
            raise PcavarsError(f"{file} holds the kernels of OPES. Give the run's COLVAR or its STATE file instead")
        if kinds[file] == "state" and len(set(kinds.values())) > 1:
            raise PcavarsError(
                f"{file} is a STATE file of OPES, which gives a free-energy surface by itself. Leave out either it or "
                "the other files"
            )
        seen.add(file.resolve())
    return [file for file in files if not kinds[file]], {file: headers[file] for file in files if kinds[file]}


def _on_variables(headers: Mapping[Path, ColvarHeader], names: Sequence[str]) -> list[Path]:
    """PBMETAD has a file for each variable, of which --on chooses."""
    variables = {path: hill_variables(header.names) for path, header in headers.items()}
    chosen = [path for path, of_file in variables.items() if set(names) <= set(of_file)] or list(variables)
    if len(kinds := dict.fromkeys(",".join(variables[path]) for path in chosen)) > 1:
        raise PcavarsError(f"the files have hills on different CVs: {' and '.join(kinds)}. Choose with --on")
    return chosen


def _widths(smooth: Any, names: Sequence[str]) -> list[float] | None:
    """Empty for the usual ones."""
    if smooth is None or isinstance(smooth, bool):
        return [] if smooth else None
    widths = np.ravel(np.asarray(smooth, float))
    if len(widths) not in (1, len(names)) or not (np.isfinite(widths) & (widths > 0)).all():
        raise PcavarsError(
            f"expected one positive width to smooth by, or one for each of {listing(names)}; found {smooth}"
        )
    require_positive(smooth=widths.max())
    return np.broadcast_to(widths, len(names)).tolist()


def _require_whole(**values: Any) -> None:
    for name, value in values.items():
        if not isinstance(value, int | np.integer) or value < 0:
            raise PcavarsError(f"expected a whole number from 0 as {name}, found {value!r}")


def _bins(bins: Any, names: Sequence[str]) -> list[int] | None:
    if bins is None:
        return None
    counts = np.ravel(bins)
    counts = np.repeat(counts, len(names)) if len(counts) == 1 else counts
    if (
        len(counts) != len(names)
        or counts.dtype.kind != "i"
        or counts.min() < 2
        or np.prod(1.0 * counts) > _MOST_POINTS
    ):
        raise PcavarsError(
            f"expected 2 or more bins for each of {listing(names)}, and at most {_MOST_POINTS:,} in all; found {bins}"
        )
    return counts.tolist()


def _spans(spans: Any, names: Sequence[str]) -> list[list[float]] | None:
    if spans is None:
        return None
    ends = np.ravel(np.asarray(spans, float))
    if len(ends) != 2 * len(names) or not np.isfinite(ends).all() or (ends[::2] >= ends[1::2]).any():
        raise PcavarsError(f"expected a low end and then a high one for each of {listing(names)}, found {spans}")
    return ends.reshape(-1, 2).tolist()
