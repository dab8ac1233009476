"""States as combinations of the wells of all slow torsions."""

from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_uppercase

import numpy as np

from pcavars.dynamics.exploring.history import Seen
from pcavars.dynamics.exploring.torsional.history import TorsionHistory
from pcavars.dynamics.exploring.torsional.wells import Wells, profile_of
from pcavars.energy.reweighting.weighted import Domains, Values
from pcavars.support.aliases import Floats, Ints, Mask

Combination = tuple[int, ...]  # the well of each slow torsion
LISTED = 7.0  # kT: states up to here are listed


@dataclass(frozen=True, eq=False)
class Conformers:
    """A partition for `fes`. The slow torsions have these `columns` and `wells`; a state is one of `combinations`."""

    columns: tuple[str, ...]
    wells: Sequence[Wells]
    combinations: Sequence[Combination]
    places: list[str]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(ascii_uppercase[: len(self.combinations)])

    def assign(self, values: Values, domains: Domains) -> Ints:
        found = np.column_stack([wells.of(values[name]) for name, wells in zip(self.columns, self.wells, strict=True)])
        labels = np.full(len(found), -1, np.int8)
        for n, combination in enumerate(self.combinations):
            labels[(found == combination).all(axis=1)] = n
        return labels


def telling_torsions(history: TorsionHistory) -> list[int]:
    """Those with several wells; or else all, which then describe the only state."""
    return history.slow or list(range(len(history.wells)))


def find_states(history: TorsionHistory) -> Conformers:
    """Those of the last round, the most populated first."""
    seen, chosen = history.rounds[-1], telling_torsions(history)
    energies = combination_energies(history, seen)
    ranked = sorted(energies, key=energies.__getitem__)
    low = [combination for n, combination in enumerate(ranked) if n < 2 or energies[combination] < LISTED]
    low, found = low[: len(ascii_uppercase)], _combinations(history, seen)
    places = []
    for combination in low:
        weights = seen.weights * (found == combination).all(axis=1)
        places.append(in_words(history, [_mode(seen.column(history.torsions.labels[n]), weights) for n in chosen]))
    return Conformers(
        tuple(history.torsions.labels[n] for n in chosen), [history.wells[n] for n in chosen], low, places
    )


def combination_energies(history: TorsionHistory, seen: Seen) -> dict[Combination, float]:
    """In kT above the lowest, by one round's weights."""
    combinations, slots = np.unique(_combinations(history, seen), axis=0, return_inverse=True)
    totals = np.maximum(np.bincount(slots.ravel(), seen.weights), 1e-300)
    return dict(zip(map(tuple, combinations.tolist()), np.log(totals.max() / totals).tolist(), strict=True))


def visits(history: TorsionHistory) -> dict[Combination, int]:
    """How often the last round came into each combination."""
    entered = []
    for series in history.rounds[-1].sampled.series:
        columns = [
            history.wells[n].last_reached(series.values[history.torsions.labels[n]]) for n in telling_torsions(history)
        ]
        path = np.column_stack(columns)
        entered.append(path[np.append(True, np.diff(path, axis=0).any(axis=1))])
    combinations, counts = np.unique(np.concatenate(entered), axis=0, return_counts=True)
    return dict(zip(map(tuple, combinations.tolist()), counts.tolist(), strict=True))


def in_words(history: TorsionHistory, angles: Sequence[float]) -> str:
    """`angles` are those of the `telling_torsions`, in radians."""
    pairs = zip(telling_torsions(history), angles, strict=True)
    return ", ".join(f"{history.torsions.names[n]} at {in_degrees(angle)} degrees" for n, angle in pairs)


def in_degrees(angle: float) -> int:
    return 5 * round(np.degrees(angle) / 5)


def typical_frame(history: TorsionHistory, is_inside: Mask) -> int:
    """Among the last round's frames that are in a state, the one whose torsions are all at their likeliest."""
    seen, rows = history.rounds[-1], np.flatnonzero(is_inside)
    columns = [seen.column(label)[rows] for label in history.torsions.labels]
    closeness = sum(np.cos(angles - _mode(angles, seen.weights[rows])) for angles in columns)
    return int(rows[np.argmax(closeness)])


def _combinations(history: TorsionHistory, seen: Seen) -> Ints:
    """(T, telling torsions)."""
    labels = history.torsions.labels
    return np.column_stack([history.wells[n].of(seen.column(labels[n])) for n in telling_torsions(history)])


def _mode(angles: Floats, weights: Floats) -> float:
    """The mean angle near the peak of their distribution."""
    density = np.exp(-profile_of(angles, weights))
    peak = (np.argmax(np.roll(density, 1) + density + np.roll(density, -1)) + 0.5) * 2 * np.pi / len(density) - np.pi
    return float(np.angle(np.sum(weights * (np.cos(angles - peak) > 0.9) * np.exp(1j * angles))))
