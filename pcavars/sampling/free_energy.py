"""`free_energy`: from PLUMED's output to a surface, the differences between states, and a verdict."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.formats.colvar import Colvar, read_colvar, table_fields
from pcavars.formats.hills import as_hills, hill_variables, is_hills, is_kernels
from pcavars.formats.plumed_input import named_units
from pcavars.sampling.columns import variable_columns
from pcavars.sampling.companions import Companions
from pcavars.sampling.fes_result import FreeEnergy
from pcavars.sampling.hill_surface import HillSurface
from pcavars.sampling.reweight import as_paths, as_words, bias_request
from pcavars.sampling.reweighted import Reweighted, histogram_axes
from pcavars.sampling.sampled import weigh_tables
from pcavars.sampling.states import as_ranges
from pcavars.support.aliases import PathLike
from pcavars.support.errors import PcavarsError, listing, require_positive
from pcavars.support.units import BOLTZMANN

_MOST_POINTS = 4_000_000
_COLD = 150  # K: a lower temperature more likely means another energy unit


def free_energy(
    files: PathLike | Sequence[PathLike],
    on: str | Sequence[str] | None = None,
    temperature: float | None = None,
    *,
    states: Mapping[str, Mapping[str, tuple[float | None, float | None]]] | Sequence[str] | None = None,
    start: int | None = None,
    bias_columns: str | Sequence[str] = (),
    hills: PathLike | Sequence[PathLike] = (),
    walkers: bool = False,
    units: str | Sequence[str] | None = None,
    bins: int | Sequence[int] | None = None,
    range: Sequence[float] | Sequence[Sequence[float]] | None = None,
    stages: int = 0,
) -> FreeEnergy:
    """The free energy along one or two columns `on`, from COLVAR `files` at a `temperature` in K, or from HILLS.

    states: {name: {column: (low, high)}}, or the words of --state; by default the basins of the surface.
    start: the first row of each file to use, from 0; by default a fifth into a run whose bias grows.
    bias_columns, hills, walkers, units: as for `BiasWeights`.
    bins, range: one count, and (low, high), for each variable. stages: of HILLS, also after so many equal parts.
    """
    require_positive(temperature=temperature)
    names, ranges = tuple(as_words(on)), as_ranges(states)
    if len(set(names)) < len(names):
        raise PcavarsError(f"expected different variables, found {listing(names)}")
    _require_whole(start=start or 0, stages=stages)
    colvars, hill_files = _sorted_files(as_paths(files))
    if not colvars:
        if start is not None or bias_columns or hills:
            raise PcavarsError("--start, --bias-column and --hills go with COLVAR files. All hills make the bias")
        tables = _hills_on([read_colvar(file, keep_repeats=True) for file in hill_files], names)
        parts = [as_hills(table) for table in tables]
        names = names or parts[0].names
        unit = named_units(as_words(units)).energy if units else Companions().hill_unit(tables[0])
        counts, spans = _bins(bins, names), _spans(range, names)
        hill_sum = HillSurface(parts, names, temperature, unit or 1.0, counts, spans, ranges, walkers)
        if unit is None and temperature is None and hill_sum.thermal_energy < BOLTZMANN * _COLD:
            raise PcavarsError(
                f"in kJ/mol, {hill_files[0]} would be of a run at {hill_sum.thermal_energy / BOLTZMANN:.0f} K. Name "
                "the unit of its energies, as in --units kcal/mol; or pass that as --temperature"
            )
        shown = hill_sum.result(stages)
        return _cropped(replace(hill_sum, bins=None, spans=None).result(0), shown) if spans else shown

    if stages:
        raise PcavarsError("--stages goes with HILLS alone. For COLVAR files, see the difference against time")
    if not 1 <= len(names) <= 2:
        offered = listing(variable_columns(table_fields(colvars[0])), 20) or "its columns"
        raise PcavarsError(f"expected one or two variables, found {len(names)}. Choose with --on, among {offered}")
    if temperature is None:
        raise PcavarsError("weights need the run's temperature, which a COLVAR does not hold. Pass --temperature")
    counts, spans = _bins(bins, names), _spans(range, names)
    request = bias_request(temperature, bias_columns, [*hill_files, *as_paths(hills)], units)
    columns = tuple(dict.fromkeys([*names, *(ranges.columns if ranges else ())]))
    sampled = weigh_tables([read_colvar(file) for file in colvars], columns, request, start, walkers)
    shown = Reweighted(sampled, names, histogram_axes(sampled, names, counts, spans), ranges).result()
    if spans is None or ranges is not None:
        return shown
    return _cropped(Reweighted(sampled, names, histogram_axes(sampled, names, None, None), None).result(), shown)


def _cropped(whole: FreeEnergy, shown: FreeEnergy) -> FreeEnergy:
    """A range chooses what is shown, and must not cut the states."""
    return replace(whole, surface=shown.surface, stages=shown.stages)


def _sorted_files(files: Sequence[PathLike]) -> tuple[list[PathLike], list[PathLike]]:
    """COLVAR files, and HILLS files."""
    if not files:
        raise PcavarsError("expected one or more COLVAR or HILLS files, found none")
    fields, seen = {file: table_fields(file) for file in files}, set()
    for file in files:
        if Path(file).resolve() in seen:
            raise PcavarsError(f"{file} is named twice, and would count twice. Name it once")
        if is_kernels(fields[file]):
            raise PcavarsError(f"{file} holds the kernels of OPES. Give the run's COLVAR instead")
        seen.add(Path(file).resolve())
    return [file for file in files if not is_hills(fields[file])], [file for file in files if is_hills(fields[file])]


def _hills_on(tables: list[Colvar], names: Sequence[str]) -> list[Colvar]:
    """PBMETAD has a file for each variable, of which --on chooses."""
    chosen = [table for table in tables if set(names) <= set(hill_variables(table.names))] or tables
    if len(kinds := dict.fromkeys(",".join(hill_variables(table.names)) for table in chosen)) > 1:
        raise PcavarsError(f"the files have hills on different variables: {' and '.join(kinds)}. Choose with --on")
    return chosen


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
