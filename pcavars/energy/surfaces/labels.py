"""States that the user gives as a label for each row, as a clustering does."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from pcavars.energy.reweighting.arrays import as_runs, for_each_row, has_named_columns, require_same_order
from pcavars.energy.reweighting.notes import INDEX_NAMES
from pcavars.energy.reweighting.weighted import (
    Domains,
    Values,
    WeightedFrames,
    pandas_index,
    periods_of,
    split_by_series,
)
from pcavars.energy.surfaces.states import MOST_STATES
from pcavars.geometry.circular import periodic_mean
from pcavars.support.aliases import Ints
from pcavars.support.errors import PcavarsError, listing, number_of

_STATE_COLUMN = "state of each frame"  # among the values of a series


class RowLabels(NamedTuple):
    """The user's labels, as numbers.

    Attributes:
        names: The names of the states, in order.
        codes: The number of each row's state, or -1 for none.
        assumptions: A sentence for each choice in reading the labels that the user may not expect.
    """

    names: tuple[str, ...]
    codes: Ints
    assumptions: tuple[str, ...]


@dataclass(frozen=True)
class LabelledStates:
    """A `Partition` of frames that carry their states with them.

    Attributes:
        names: The names of the states.
        columns: The CVs, in which a run that hovers on the border of two states is told from one that crosses.
        places: Where each state lies, in words.
    """

    names: tuple[str, ...]
    columns: tuple[str, ...]
    places: list[str]

    def assign(self, values: Values, domains: Domains) -> Ints:
        """Return the number of each frame's state, or -1 for none, as `attach` has put it among the `values`."""
        return cast(Ints, values[_STATE_COLUMN])


def are_labels(states: Any, has_rows: bool) -> bool:
    """Return whether the argument `states` is labels or the name of their column, and not ranges or nothing.

    `has_rows` says whether the frames are in memory. For files, a few different words can only be meant as ranges.
    """
    if states is None or isinstance(states, Mapping):
        return False
    if isinstance(states, str):
        return bool(states) and not _looks_like_a_range(states)
    if not isinstance(states, list | tuple):
        return hasattr(states, "__array__")
    if not all(isinstance(entry, str) for entry in states):
        return True
    is_repetitive = len(set(states)) < len(states)
    if any(map(_looks_like_a_range, states)):
        return has_rows and is_repetitive
    return bool(states) and (has_rows or is_repetitive)


def _looks_like_a_range(word: str) -> bool:
    """Return whether a word has a sign of the form NAME:COLUMN=LOW:HIGH."""
    return ":" in word or "=" in word


def labels_of_rows(runs: Sequence[Any], lengths: Sequence[int], states: Any) -> RowLabels:
    """Read a label for each row of some arrays or DataFrames, `runs`, which have these `lengths`.

    `states` is the name of a column, the labels of all rows, or a list with the labels of each run.
    """
    if isinstance(states, str):
        return _encode([_label_column(run, states) for run in runs], lengths)
    require_same_order(runs, states, "labels")
    return _encode(as_runs(states), lengths)


def labels_of_frames(frames: WeightedFrames, states: Any) -> RowLabels:
    """Read a label for each of some weighted frames. `states` is as for `labels_of_rows`."""
    lengths = [len(series.rows) for series in frames.series]
    if isinstance(states, str):
        if not any(states in run.table.names for run in frames.weighing.runs):
            raise _no_such_column(states, frames.columns)
        return _encode([frames.column(states)], lengths)
    parts = as_runs(states)
    if len(parts) > 1:
        labels = _encode(parts, lengths)
    else:
        labels = _encode(parts, [frames.n_frames])
    if not _are_in_order(parts, frames):
        raise PcavarsError(
            "the index of the labels is not that of the frames, so they may have another order. Keep the index and "
            "the order of the frames' to_pandas(), or give an array"
        )
    return labels


def _are_in_order(parts: Sequence[Any], frames: WeightedFrames) -> bool:
    """Return whether each pandas index of these `parts` of the labels is the frames' own, or merely counts up from 0.

    Any other index, such as sorted times or the keys of a groupby, does not show that the order has stayed.
    """
    indices = [part.index for part in parts if hasattr(part, "iloc")]
    if len(indices) == len(parts) and all(tuple(index.names) == INDEX_NAMES for index in indices):
        return bool(indices[0].append(indices[1:]).equals(pandas_index(frames)))
    return all(np.array_equal(index, np.arange(len(index))) for index in indices)


def _label_column(run: Any, name: str) -> Any:
    """Return the column with this name of one run's DataFrame or mapping, whatever its type."""
    if not has_named_columns(run):
        raise _no_such_column(name, ())
    if name not in run:
        raise _no_such_column(name, list(run))
    return run[name]


def _no_such_column(name: str, columns: Sequence[Any]) -> PcavarsError:
    """Make the error for a word `name` that is neither a state's range nor one of these columns."""
    return PcavarsError(
        f"expected states as the name of a column of labels, or as NAME:COLUMN=LOW:HIGH; found {name!r}. The columns "
        f"are: {listing(columns, 20) or 'none with a name'}"
    )


def _encode(parts: Sequence[Any], lengths: Sequence[int]) -> RowLabels:
    """Number the labels of runs with these `lengths`. `parts` has those of each run, or one entry with all.

    A lone state is compared with all the rest, as a lone range is.
    """
    import pandas

    entries = for_each_row([_as_array(part) for part in parts], lengths, "label")
    try:
        codes, found = pandas.factorize(entries)
    except TypeError:
        raise PcavarsError("expected a string, an integer or a boolean as each label") from None
    if len(found) > MOST_STATES:
        raise PcavarsError(f"expected at most {MOST_STATES} states, found {len(found):,} different labels")
    labels = [_as_label(entry) for entry in found.tolist()]
    order = _stated_categories(parts)
    if not order:
        order = sorted(filter(_is_a_state, labels), key=lambda label: (isinstance(label, str), label))
    # The first state is the zero of free energy, so it cannot be a category that no row has.
    first_used = next((place for place, label in enumerate(order) if label in labels), 0)
    order = order[first_used:] + order[:first_used]
    names = tuple(map(str, order))
    if not names or len(set(names)) < len(names) or len(names) > MOST_STATES:
        raise PcavarsError(
            f"expected labels of 1 to {MOST_STATES} states, each with a name of its own; found "
            f"{listing(map(repr, order)) or 'none'}. None, NaN and negative numbers mean no state"
        )
    numbers = {label: number for number, label in enumerate(order)}
    # The last entry serves the code -1, which pandas gives to a missing label.
    lookup = np.array([*(numbers.get(label, -1) for label in labels), -1], np.int8)
    states = lookup[codes]
    if len(names) == 1:
        return RowLabels((names[0], f"not {names[0]}"), np.abs(states), ())
    negative = [label for label in labels if label not in numbers]
    if not negative:
        return RowLabels(names, states, ())
    count = number_of(int(np.count_nonzero((states < 0) & (codes >= 0))), "row")
    assumption = (
        f"The label {listing(sorted(negative))} ({count}) is taken to mean no state, as in a clustering. To make a "
        "state of it, give the labels as strings."
    )
    return RowLabels(names, states, (assumption,))


def _as_array(labels: Any) -> NDArray[Any]:
    """Return labels as an array. A list keeps the type of each entry, so that NaN among strings stays missing."""
    if isinstance(labels, list | tuple):
        return np.array(labels, dtype=object)
    if isinstance(labels, np.ma.MaskedArray):
        return np.array(labels.tolist(), dtype=object)
    if hasattr(getattr(labels, "dtype", None), "categories"):
        import pandas

        # With a missing label among them, pandas would convert the categories, such as intervals, to another type.
        categorical = pandas.Categorical(labels)
        return np.array([*categorical.categories, None], dtype=object)[categorical.codes]
    array = np.asarray(labels)
    if array.dtype.kind in "US":
        return array.astype(str).astype(object)
    return array


def _as_label(entry: Any) -> str | int:
    """Return one label as a string, an integer or a boolean. A whole float, as in a column with NaN, is an integer."""
    if isinstance(entry, np.generic):
        entry = entry.item()
    if isinstance(entry, float) and entry.is_integer():
        return int(entry)
    if isinstance(entry, str | int):
        return entry
    if type(entry).__name__ == "Interval":  # what pandas.cut gives
        return str(entry)
    raise PcavarsError(f"expected a string, an integer or a boolean as each label, found {entry!r}")


def _is_a_state(label: str | int) -> bool:
    """Return whether a label names a state. Clustering libraries give negative numbers to rows in no cluster."""
    return isinstance(label, str) or label >= 0


def _stated_categories(parts: Sequence[Any]) -> list[str | int]:
    """Return the categories in their order, if all `parts` of the labels are categorical; else an empty list."""
    labels: list[str | int] = []
    for part in parts:
        categories = getattr(getattr(part, "dtype", None), "categories", None)
        if categories is None:
            return []
        labels += map(_as_label, categories)
    return list(filter(_is_a_state, dict.fromkeys(labels)))


def attach(frames: WeightedFrames, labels: RowLabels, names: tuple[str, ...]) -> tuple[WeightedFrames, LabelledStates]:
    """Give each frame its label. Return those frames, and their states, which are described along the CVs `names`."""
    labelled = []
    for series, codes in zip(frames.series, split_by_series(frames, labels.codes), strict=True):
        labelled.append(series._replace(values={**series.values, _STATE_COLUMN: codes}))
    frames = replace(frames, series=tuple(labelled), assumptions=frames.assumptions + labels.assumptions)
    places = [_describe_centre(frames, state, names) for state in range(len(labels.names))]
    return frames, LabelledStates(labels.names, names, places)


def _describe_centre(frames: WeightedFrames, state: int, names: Sequence[str]) -> str:
    """Say where the weighted mean of the frames in the labelled state with this number lies, along the CVs `names`."""
    points = []
    weights = []
    for series in frames.series:
        rows = np.flatnonzero(series.values[_STATE_COLUMN] == state)
        points.append(np.column_stack([series.values[name][rows] for name in names]))
        weights.append(series.weights[rows] + 1e-300)
    if not any(map(len, weights)):
        return "by its label"
    centre = periodic_mean(np.concatenate(points), periods_of(frames, names), np.concatenate(weights))
    return "centred on " + ", ".join(f"{name} = {value:.3g}" for name, value in zip(names, centre, strict=True))
