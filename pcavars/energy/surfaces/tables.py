"""From arrays and DataFrames to the tables that files give."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pcavars.io.formats.tables.colvar import Colvar, parse_bound
from pcavars.io.formats.tables.hills import hill_variables
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing

GIVEN = "given"  # the column that holds the user's weights or energies


def is_data(value: Any) -> bool:
    """Whether these are numbers, and not paths."""
    if isinstance(value, list | tuple):
        return bool(value) and (is_data(value[0]) or isinstance(value[0], int | float))
    return isinstance(value, Mapping) or (hasattr(value, "__array__") and np.asarray(value).dtype.kind != "U")


def as_tables(data: Any, names: Sequence[str], periodic: Mapping[str, tuple[float, float]]) -> list[Colvar]:
    """A list has one entry for each run. The columns of an array have the `names`, by default x, y and z."""
    runs = data if _is_list_of_runs(data) else [data]
    return [_table(run, names, periodic, f"run {n}" if len(runs) > 1 else "the data") for n, run in enumerate(runs)]


def require_same_order(data: Any, given: Any) -> None:
    """Numbers go with frames by their places, which a pandas index may contradict."""
    for run, run_values in zip(
        *(value if _is_list_of_runs(value) else [value] for value in (data, given)), strict=False
    ):
        if hasattr(run, "iloc") and hasattr(run_values, "iloc") and not run.index.equals(run_values.index):
            raise PcavarsError("the weights or energies have another index than the frames. Give them in one DataFrame")


def with_given(tables: Sequence[Colvar], given: Any, thermal_energy: float | None) -> list[Colvar]:
    """With a column of energies. `given` are those, or weights if there is a `thermal_energy`: a name, or numbers."""
    what = "bias energy" if thermal_energy is None else "weight"
    if isinstance(given, str):
        parts = [table.column(given) for table in tables]
    else:
        parts = [_numbers(part, what) for part in (given if _is_list_of_runs(given) else [given])]
    lengths = [len(table.values) for table in tables]
    if len(parts) == 1 and parts[0].shape == (sum(lengths),):
        parts = np.split(parts[0], np.cumsum(lengths)[:-1])
    if [part.shape for part in parts] != [(length,) for length in lengths]:
        found = listing(part.shape for part in parts)
        raise PcavarsError(f"expected one {what} for each of the {listing(lengths)} frames, found the shape {found}")
    if thermal_energy is not None:
        every = np.concatenate(parts)
        if not (np.isfinite(every).all() and (every >= 0).all() and every.any()):
            raise PcavarsError("expected weights that are finite, not negative and not all zero")
        parts = [
            thermal_energy * np.where(part > 0, np.log(np.maximum(part / every.max(), 1e-300)), -1e4) for part in parts
        ]
    return [
        table._replace(
            names=(*table.names, GIVEN),
            values=np.column_stack([table.values, part]),
            periods=np.append(table.periods, 0),
        )
        for table, part in zip(tables, parts, strict=True)
    ]


def _is_list_of_runs(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and not np.isscalar(value[0])


def _table(data: Any, names: Sequence[str], periodic: Mapping[str, tuple[float, float]], title: str) -> Colvar:
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        columns = {str(name): np.asarray(data[name]) for name in data}
        columns = {name: column for name, column in columns.items() if column.dtype.kind in "fiub"}
    else:
        array = _numbers(data, "value")
        array = array[:, None] if array.ndim == 1 else array
        names = names or "xyz"[: array.shape[-1] if array.ndim == 2 else 0]
        if array.ndim != 2 or array.shape[1] != len(names):
            raise PcavarsError(f"expected an array (frames, {len(names) or '1 to 3'}), found the shape {array.shape}")
        columns = dict(zip(names, array.T, strict=True))
    if len(shapes := {column.shape for column in columns.values()}) != 1 or len(shapes.pop()) != 1:
        raise PcavarsError(f"expected columns of numbers, all of one length, in {title}")
    if hill_variables(list(columns)):
        raise PcavarsError(f"{title} holds hills or kernels, which are no frames. Give the path of their file instead")
    # A DataFrame from plumed.read_as_pandas knows its periods.
    settings = {entry[0]: str(entry[-1]) for entry in getattr(data, "plumed_constants", ())}
    for name, ends in periodic.items():
        if name not in columns or np.shape(ends) != (2,) or not ends[0] < ends[1]:
            raise PcavarsError(f"expected periodic as {{column: (low, high)}} for {listing(columns)}, found {periodic}")
        settings |= {f"min_{name}": repr(float(ends[0])), f"max_{name}": repr(float(ends[1]))}
    bounds = np.array([[parse_bound(settings.get(f"{end}_{name}", "0")) for end in ("min", "max")] for name in columns])
    values = np.array(list(columns.values()), dtype=float).T
    return Colvar(title, tuple(columns), values, bounds[:, 1] - bounds[:, 0], settings)


def _numbers(value: Any, what: str) -> Floats:
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise PcavarsError(
            f"expected a number as each {what}, found {type(value).__name__} with other entries"
        ) from None
