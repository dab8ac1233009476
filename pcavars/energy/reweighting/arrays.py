"""Reading the user's arrays and DataFrames: as tables, and as further numbers with one for each row."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcavars.io.formats.tables.column_titles import WALKER_COLUMNS
from pcavars.io.formats.tables.colvar import Colvar, parse_bound
from pcavars.io.formats.tables.hills import hill_variables
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing

_MOST_SETBACKS = 0.3  # as a share of the rows; in a random order the time goes back at every second one


def is_data(value: Any) -> bool:
    """Return whether an argument holds numbers, as arrays and DataFrames do, and not paths."""
    if isinstance(value, list | tuple):
        return bool(value) and (is_data(value[0]) or isinstance(value[0], int | float))
    if has_named_columns(value):
        return True
    return hasattr(value, "__array__") and np.asarray(value).dtype.kind != "U"


def has_named_columns(data: Any) -> bool:
    """Return whether the data are a DataFrame or a mapping of columns, and not a bare array."""
    return isinstance(data, Mapping) or hasattr(data, "columns")


def as_runs(value: Any) -> list[Any]:
    """Return an argument as a list with one entry for each run. It may be such a list, or the entry of one run."""
    if isinstance(value, list | tuple) and value and np.iterable(value[0]) and not np.isscalar(value[0]):
        return list(value)
    return [value]


def require_same_order(runs: Sequence[Any], given: Any, what: str) -> None:
    """Raise if pandas Series that are `given` for the rows of some `runs` have another index than those.

    Entries go with rows by their places, which such an index contradicts. `what` names the entries in the message.
    """
    for run, entries in zip(runs, as_runs(given), strict=False):
        if not _share_one_index([*_pandas_parts(run), entries]):
            raise PcavarsError(f"the {what} have another index than the frames. Give them in one DataFrame")


def _pandas_parts(run: Any) -> list[Any]:
    """List what may have a pandas index in one run's data: the columns of a mapping, or else the data themselves."""
    if isinstance(run, Mapping):
        return list(run.values())
    return [run]


def _share_one_index(parts: Sequence[Any]) -> bool:
    """Return whether all the Series and DataFrames among these parts have equal indexes."""
    indexes = [part.index for part in parts if hasattr(part, "iloc")]
    return all(index.equals(indexes[0]) for index in indexes[1:])


def for_each_row(parts: Sequence[NDArray[Any]], lengths: Sequence[int], what: str) -> NDArray[Any]:
    """Join arrays with one entry for each row of runs of these `lengths`: one array for each run, or one for all.

    Raise if the shapes do not fit. `what` names an entry in that message.
    """
    shapes = [part.shape for part in parts]
    if shapes == [(sum(lengths),)]:
        return parts[0]
    if shapes != [(length,) for length in lengths]:
        raise PcavarsError(
            f"expected one {what} for each of the {listing(lengths)} frames, found the shape {listing(shapes)}"
        )
    return np.concatenate(parts)


def as_numbers(value: Any, what: str) -> Floats:
    """Return an array of floats, or raise a message in which `what` names one entry."""
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise PcavarsError(
            f"expected a number as each {what}, found {type(value).__name__} with other entries"
        ) from None


def numeric_columns(data: Any, names: Sequence[str], title: str) -> dict[str, NDArray[Any]]:
    """Return the columns of numbers in one run's data, by name and without a copy.

    Args:
        data: A DataFrame, a mapping of columns, or an array (frames, CVs).
        names: Those of an array's columns; if there are none, x, y and z.
        title: What messages call the data.
    """
    if not _share_one_index(_pandas_parts(data)):
        raise PcavarsError(f"the Series in {title} have different indexes. Give them in one DataFrame")
    if has_named_columns(data):
        columns = {str(name): np.asarray(data[name]) for name in data}
        columns = {name: column for name, column in columns.items() if column.dtype.kind in "fiub"}
    else:
        columns = _columns_of_array(as_numbers(data, "value"), names)
    shapes = {column.shape for column in columns.values()}
    if len(shapes) != 1 or len(shapes.pop()) != 1:
        raise PcavarsError(f"expected columns of numbers, all of one length, in {title}")
    if hill_variables(list(columns)):
        raise PcavarsError(f"{title} holds hills or kernels, which are no frames. Give the path of their file instead")
    return columns


def refuse_shuffled_rows(columns: Mapping[str, NDArray[Any]], title: str) -> None:
    """Raise if the column `time` shows that the rows were shuffled, or sorted by something else.

    Errors and transitions need the order of time. A clock does go back where another run begins, but that is rare.
    """
    if "time" not in columns:
        return
    n_setbacks = np.count_nonzero(np.diff(columns["time"].astype(float)) < 0)
    if n_setbacks > _MOST_SETBACKS * len(columns["time"]) + 1:
        raise PcavarsError(
            f"the rows of {title} are not in the order of time, which the errors and the transitions need. Sort the "
            "rows of each run by their time, and give the runs as a list"
        )


def _columns_of_array(array: Floats, names: Sequence[str]) -> dict[str, NDArray[Any]]:
    """Return the columns of an array (frames,) or (frames, CVs) by these `names`, or else as x, y and z."""
    if array.ndim == 1:
        array = array[:, None]
    if not names and array.ndim == 2:
        names = "xyz"[: array.shape[1]]
    if array.ndim != 2 or array.shape[1] != len(names):
        raise PcavarsError(f"expected an array (frames, {len(names) or '1 to 3'}), found the shape {array.shape}")
    return dict(zip(names, array.T, strict=True))


def period_settings(periodic: Mapping[str, Sequence[float]], columns: Collection[str]) -> dict[str, str]:
    """Turn {column: (low, high)} into the settings of a COLVAR's header. Raise unless each is among the `columns`."""
    settings = {}
    for name, ends in periodic.items():
        if name not in columns or np.shape(ends) != (2,) or not ends[0] < ends[1]:
            raise PcavarsError(f"expected periodic as {{column: (low, high)}} for {listing(columns)}, found {periodic}")
        settings[f"min_{name}"] = repr(float(ends[0]))
        settings[f"max_{name}"] = repr(float(ends[1]))
    return settings


def needed_columns(columns: Mapping[str, NDArray[Any]], wanted: Sequence[str], title: str) -> dict[str, NDArray[Any]]:
    """Return the `wanted` columns, and those that tell times and walkers. Raise if the data, `title`, lack one."""
    missing = [name for name in wanted if name not in columns]
    if missing:
        raise PcavarsError(f"{title} has no column {listing(missing)}; it has {listing(columns, 20)}")
    return {
        name: column
        for name, column in columns.items()
        if name in wanted or name == "time" or name.lower() in WALKER_COLUMNS
    }


def as_table(title: str, columns: Mapping[str, NDArray[Any]], settings: Mapping[str, str]) -> Colvar:
    """Copy columns into a table, whose periods are those that the `settings` min_NAME and max_NAME state."""
    lows = np.array([parse_bound(settings.get(f"min_{name}", "0")) for name in columns])
    highs = np.array([parse_bound(settings.get(f"max_{name}", "0")) for name in columns])
    values = np.array(list(columns.values()), dtype=float).T
    return Colvar(title, tuple(columns), values, highs - lows, settings)
