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

_FORM = "NAME:COLUMN=LOW:HIGH[,COLUMN=LOW:HIGH]"
MOST_STATES = 100  # their numbers must fit one byte


@dataclass(frozen=True)
class Ranges:
    """For each state's name, its columns' (low, high). A lone state is compared with all the rest."""

    states: Mapping[str, Mapping[str, tuple[float, float]]]

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.states, *[f"not {name}" for name in self.states if len(self.states) == 1])

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(column for ranges in self.states.values() for column in ranges))

    @property
    def places(self) -> list[str]:
        parts = [
            [f"{name} {low:g} to {high:g}" for name, (low, high) in ranges.items()] for ranges in self.states.values()
        ]
        return [*map(", ".join, parts), "the rest"][: len(self.names)]

    def assign(self, values: Values, domains: Domains) -> Ints:
        """The state of each row, -1 for none. A range holds its low end, and not its high one."""
        labels = np.full(len(values[self.columns[0]]), 1 if len(self.states) == 1 else -1, np.int8)
        for n, (name, ranges) in enumerate(self.states.items()):
            masks = [_inside(values[column], column, *ends, domains[column]) for column, ends in ranges.items()]
            inside = np.logical_and.reduce(masks)
            if n and (taken := labels[inside].max(initial=-1)) >= 0:
                raise PcavarsError(f"the states {self.names[taken]} and {name} overlap. Give ranges that do not")
            labels[inside] = n
        return labels


@dataclass(frozen=True, eq=False)
class Basins:
    """`labels` gives the basin of each point of the grid, and `bottoms` the point of each minimum."""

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
        return cls(columns, axes, *find_basins(axes, reduced, visits, noise))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(ascii_uppercase[: len(self.bottoms)])

    @property
    def places(self) -> list[str]:
        return [f"around {place_of(self.columns, self.axes, point)}" for point in self.bottoms.tolist()]

    def assign(self, values: Values, domains: Domains) -> Ints:
        return np.append(self.labels, -1).astype(np.int8)[cells_of(self.axes, [values[name] for name in self.columns])]


class Partition(Protocol):
    """States with `names` and `places` in words, which these `columns` tell apart."""

    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def columns(self) -> tuple[str, ...]: ...

    @property
    def places(self) -> list[str]: ...

    def assign(self, values: Values, domains: Domains) -> Ints:
        """The state of each row, -1 for none."""


def place_of(names: Sequence[str], axes: Sequence[Axis], point: int) -> str:
    """A point of the grid, given by its flat index, in words."""
    indices = np.unravel_index(point, [axis.size for axis in axes])
    return ", ".join(f"{name} = {axis.points[n]:.3g}" for name, axis, n in zip(names, axes, indices, strict=True))


def as_ranges(states: Any) -> Ranges | None:
    """From the words of --state, or from a mapping of names to {column: (low, high)}; None if there are none."""
    if not states:
        return None
    words = [states] if isinstance(states, str) else states
    entries = list(states.items()) if isinstance(states, Mapping) else [_parsed(word) for word in words]
    if len(dict(entries)) < len(entries) or len(entries) > 100:
        raise PcavarsError("expected at most 100 states, each with a name of its own")
    try:
        found = {str(name): {column: _ends(*ends) for column, ends in ranges.items()} for name, ranges in entries}
    except (AttributeError, TypeError, ValueError):
        found = {}
    if not found or not all(found.values()):
        raise PcavarsError(f"expected states as {{name: {{column: (low, high)}}}}, found {states!r}")
    return Ranges(found)


def _parsed(word: str) -> tuple[str, dict[str, tuple[float, float]]]:
    name, _, rest = str(word).partition(":")
    try:
        parts = [part.split("=") for part in rest.split(",")]
        ranges = {column.strip(): _ends(*span.split(":")) for column, span in parts}
    except (TypeError, ValueError):
        ranges = {}
    if not name.strip() or len(ranges) != rest.count(",") + 1 or not all(ranges):
        raise PcavarsError(f"expected a state as {_FORM}, each column once, such as A:pc1=-1:0; found {word!r}")
    return name.strip(), ranges


def _ends(low: Any, high: Any) -> tuple[float, float]:
    """An end that is left out is open."""
    low, high = (
        open_end if end is None or end == "" else parse_bound(end.strip()) if isinstance(end, str) else float(end)
        for end, open_end in ((low, -math.inf), (high, math.inf))
    )
    if math.isnan(low) or math.isnan(high):
        raise ValueError
    return low, high


def _inside(values: Floats, name: str, low: float, high: float, domain: tuple[float, float] | None) -> Mask:
    if domain is None:
        if low >= high:
            raise PcavarsError(f"expected the low end first for {name}, which is not periodic; found {low:g}:{high:g}")
        return (values >= low) & (values < high)
    period = domain[1] - domain[0]
    if any(math.isfinite(end) and not domain[0] - period <= end <= domain[1] + period for end in (low, high)):
        raise PcavarsError(
            f"{name} runs from {domain[0]:.4g} to {domain[1]:.4g}, and a state has {low:g}:{high:g}. Use its unit"
        )
    if low < high:  # an end just beyond the domain, as 3.2 for pi, means that end
        low = domain[0] if low == -math.inf or 0 < domain[0] - low < 0.02 * period else low
        high = domain[1] if high == math.inf or 0 < high - domain[1] < 0.02 * period else high
    return (values - low) % period < (high - low if low < high else (high - low) % period)
