"""States: given by ranges of columns, or found as the basins of a surface."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from string import ascii_uppercase
from typing import Any, Protocol

import numpy as np

from pcavars.energy.reweighting.weighted import Domains, Values
from pcavars.energy.surfaces.watershed import find_basins
from pcavars.geometry.grids import Axis, cells_of
from pcavars.io.formats.tables.colvar import parse_bound
from pcavars.support.aliases import Floats, Ints, Mask
from pcavars.support.errors import PcavarsError

MOST_STATES = 100  # their numbers must fit one byte
_FORM = "NAME:COLUMN=LOW:HIGH[,COLUMN=LOW:HIGH]"
_JUST_BEYOND = 0.02  # of a period


class Partition(Protocol):
    """A way to sort frames into states."""

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the states."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that tell the states apart."""

    @property
    def places(self) -> list[str]:
        """Where each state lies, in words."""

    def assign(self, values: Values, domains: Domains) -> Ints:
        """Return the number of each row's state, or -1 for none, from the columns' `values` and periodic `domains`."""


@dataclass(frozen=True)
class Ranges:
    """A `Partition` by the user's ranges of columns. A lone state is compared with all the rest.

    Attributes:
        states: For each state's name, the (low, high) of each of its columns.
    """

    states: Mapping[str, Mapping[str, tuple[float, float]]]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the states. The rest beside a lone state A is "not A"."""
        if len(self.states) == 1:
            (name,) = self.states
            return name, f"not {name}"
        return tuple(self.states)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns for which any state has a range."""
        return tuple(dict.fromkeys(column for ranges in self.states.values() for column in ranges))

    @property
    def places(self) -> list[str]:
        """The ranges of each state, in words."""
        places = []
        for ranges in self.states.values():
            places.append(", ".join(f"{name} {low:g} to {high:g}" for name, (low, high) in ranges.items()))
        if len(self.states) == 1:
            places.append("the rest")
        return places

    def assign(self, values: Values, domains: Domains) -> Ints:
        """Return the number of each row's state, or -1 for none. A range holds its low end, and not its high one."""
        labels = np.full(len(values[self.columns[0]]), -1, np.int8)
        if len(self.states) == 1:
            labels[:] = 1  # the rest
        for number, (name, ranges) in enumerate(self.states.items()):
            masks = [_is_inside(values[column], column, *ends, domains[column]) for column, ends in ranges.items()]
            is_inside = np.logical_and.reduce(masks)
            if number > 0:
                taken = labels[is_inside].max(initial=-1)
                if taken >= 0:
                    raise PcavarsError(f"the states {self.names[taken]} and {name} overlap. Give ranges that do not")
            labels[is_inside] = number
        return labels


@dataclass(frozen=True, eq=False)
class Basins:
    """A `Partition` by the basins of a free energy on a grid.

    Attributes:
        columns: The CVs of the grid.
        axes: The grid along each CV.
        labels: The basin of each point of the flat grid, or -1 for none.
        bottoms: The point at the minimum of each basin, the lowest first.
    """

    columns: tuple[str, ...]
    axes: Sequence[Axis]
    labels: Ints
    bottoms: Ints

    @classmethod
    def find(
        cls,
        columns: tuple[str, ...],
        axes: Sequence[Axis],
        reduced: Floats,
        visits: Floats | Ints,
        noise: Floats | None = None,
    ) -> "Basins":
        """Find the basins of the free energy `reduced`, in kT, along these `columns`. See `find_basins`."""
        return cls(columns, axes, *find_basins(axes, reduced, visits, noise))

    @property
    def names(self) -> tuple[str, ...]:
        """A letter for each basin, from A on."""
        return tuple(ascii_uppercase[: len(self.bottoms)])

    @property
    def places(self) -> list[str]:
        """Where each basin has its minimum, in words."""
        return [f"around {place_of(self.columns, self.axes, point)}" for point in self.bottoms.tolist()]

    def assign(self, values: Values, domains: Domains) -> Ints:
        """Return the basin of the grid's point nearest to each row; -1 for none, and for a row off the grid."""
        points = cells_of(self.axes, [values[name] for name in self.columns])
        return np.append(self.labels, -1).astype(np.int8)[points]


def place_of(names: Sequence[str], axes: Sequence[Axis], point: int) -> str:
    """Describe the point with this flat index on a grid along the CVs `names`, as in "phi = 1.2, psi = -0.5"."""
    indices = np.unravel_index(point, [axis.size for axis in axes])
    return ", ".join(f"{name} = {axis.points[n]:.3g}" for name, axis, n in zip(names, axes, indices, strict=True))


def as_ranges(states: Any) -> Ranges | None:
    """Read states from the words of --state, or from {name: {column: (low, high)}}; return None if there are none."""
    if not states:
        return None
    if isinstance(states, Mapping):
        entries = list(states.items())
    elif isinstance(states, str):
        entries = [_parse_state(states)]
    else:
        entries = [_parse_state(word) for word in states]
    if len(dict(entries)) < len(entries) or len(entries) > MOST_STATES:
        raise PcavarsError(f"expected at most {MOST_STATES} states, each with a name of its own")
    found = {}
    try:
        for name, ranges in entries:
            found[str(name)] = {column: _as_ends(*ends) for column, ends in ranges.items()}
    except (AttributeError, TypeError, ValueError):
        found = {}
    if not found or not all(found.values()):
        raise PcavarsError(f"expected states as {{name: {{column: (low, high)}}}}, found {states!r}")
    return Ranges(found)


def _parse_state(word: str) -> tuple[str, dict[str, tuple[float, float]]]:
    """Read a word such as "A:x=-1:0,y=2:" as the state's name, and the (low, high) of each of its columns."""
    name, _, rest = str(word).partition(":")
    parts = [part.split("=") for part in rest.split(",")]
    try:
        ranges = {column.strip(): _as_ends(*span.split(":")) for column, span in parts}
    except (TypeError, ValueError):
        ranges = {}
    if not name.strip() or len(ranges) != len(parts) or "" in ranges:
        raise PcavarsError(f"expected a state as {_FORM}, each column once, such as A:pc1=-1:0; found {word!r}")
    return name.strip(), ranges


def _as_ends(low: Any, high: Any) -> tuple[float, float]:
    """Return the two ends of a range as numbers. An end that is left out is infinite."""
    return _as_end(low, -math.inf), _as_end(high, math.inf)


def _as_end(end: Any, if_open: float) -> float:
    """Read a number or a text such as "-pi"; None and "" give `if_open`. Raise ValueError for anything else."""
    if end is None or end == "":
        return if_open
    if isinstance(end, str):
        value = parse_bound(end.strip())
    else:
        value = float(end)
    if math.isnan(value):
        raise ValueError
    return value


def _is_inside(values: Floats, name: str, low: float, high: float, domain: tuple[float, float] | None) -> Mask:
    """Return which `values` of the column `name` lie from `low` up to, but not at, `high`.

    For a periodic column, `domain` has its ends, and a range whose `low` is above its `high` goes across the seam.
    """
    if domain is None:
        if low >= high:
            raise PcavarsError(f"expected the low end first for {name}, which is not periodic; found {low:g}:{high:g}")
        return (values >= low) & (values < high)
    start, stop = domain
    period = stop - start
    if any(math.isfinite(end) and not start - period <= end <= stop + period for end in (low, high)):
        raise PcavarsError(
            f"{name} runs from {start:.4g} to {stop:.4g}, and a state has {low:g}:{high:g}. Use its unit"
        )
    if low < high:  # an end just beyond the domain, as 3.2 for pi, means that end
        if low == -math.inf or 0 < start - low < _JUST_BEYOND * period:
            low = start
        if high == math.inf or 0 < high - stop < _JUST_BEYOND * period:
            high = stop
    length = high - low
    if low >= high:
        length %= period
    return (values - low) % period < length
