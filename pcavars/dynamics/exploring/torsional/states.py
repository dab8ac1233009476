"""States as combinations of the wells of all slow torsions."""

from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_uppercase

import numpy as np

from pcavars.dynamics.exploring.history import RoundFrames
from pcavars.dynamics.exploring.torsional.history import TorsionHistory
from pcavars.dynamics.exploring.torsional.wells import Wells, profile_of
from pcavars.energy.reweighting.weighted import Domains, Values
from pcavars.support.aliases import Floats, Ints, Mask

Combination = tuple[int, ...]  # the index of the well of each torsion that tells the states apart
HIGHEST_LISTED = 7.0  # kT: states up to here are listed
_NEAR_PEAK_COSINE = 0.9  # within some 26 degrees


@dataclass(frozen=True, eq=False)
class Conformers:
    """States that are combinations of the wells of torsions, as a Partition of the frames for `fes`.

    Attributes:
        columns: The labels of the torsions that tell the states apart.
        wells: The wells of each of those torsions.
        combinations: For each state, the well of each of those torsions.
        places: For each state, its angles in words.
    """

    columns: tuple[str, ...]
    wells: Sequence[Wells]
    combinations: Sequence[Combination]
    places: list[str]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the states: A, B, C and so on."""
        return tuple(ascii_uppercase[: len(self.combinations)])

    def assign(self, values: Values, domains: Domains) -> Ints:
        """Return the index (T,) of each row's state, or -1 for none, from the `values` (T,) of each column."""
        torsions = zip(self.columns, self.wells, strict=True)
        wells_of_rows = np.column_stack([wells.assign(values[column]) for column, wells in torsions])
        labels = np.full(len(wells_of_rows), -1, np.int8)
        for state, combination in enumerate(self.combinations):
            labels[(wells_of_rows == combination).all(axis=1)] = state
        return labels


def state_torsions(history: TorsionHistory) -> list[int]:
    """Return the indices of the torsions that tell states apart: those with several wells.

    If there is none, return all, which then describe the only state.
    """
    if history.slow:
        return history.slow
    return list(range(len(history.wells)))


def find_states(history: TorsionHistory) -> Conformers:
    """Return the states of the last round, the most populated first: the two lowest, and all other low ones."""
    last_round = history.rounds[-1]
    torsions = state_torsions(history)
    columns = tuple(history.torsions.labels[torsion] for torsion in torsions)
    energies = combination_energies(history, last_round)
    ranked = sorted(energies, key=lambda combination: energies[combination])
    listed = ranked[:2] + [combination for combination in ranked[2:] if energies[combination] < HIGHEST_LISTED]
    listed = listed[: len(ascii_uppercase)]

    wells_of_frames = _wells_of_frames(history, last_round)
    places = []
    for combination in listed:
        weights = last_round.weights * (wells_of_frames == combination).all(axis=1)
        angles = [_likeliest_angle(last_round.column(column), weights) for column in columns]
        places.append(angles_in_words(history, angles))
    return Conformers(columns, [history.wells[torsion] for torsion in torsions], listed, places)


def combination_energies(history: TorsionHistory, frames: RoundFrames) -> dict[Combination, float]:
    """Return the free energy in kT, above the lowest, of each combination of wells that one round's frames have."""
    combinations, slots = np.unique(_wells_of_frames(history, frames), axis=0, return_inverse=True)
    totals = np.maximum(np.bincount(slots.ravel(), frames.weights), 1e-300)
    energies = np.log(totals.max() / totals)
    return dict(zip(map(tuple, combinations.tolist()), energies.tolist(), strict=True))


def count_visits(history: TorsionHistory) -> dict[Combination, int]:
    """Count how often the walkers of the last round came into each combination of wells, or began in it."""
    labels = history.torsions.labels
    torsions = state_torsions(history)
    entered = []
    for series in history.rounds[-1].sampled.series:
        columns = [history.wells[torsion].last_reached(series.values[labels[torsion]]) for torsion in torsions]
        path = np.column_stack(columns)
        is_entry = np.append(True, np.diff(path, axis=0).any(axis=1))
        entered.append(path[is_entry])
    combinations, counts = np.unique(np.concatenate(entered), axis=0, return_counts=True)
    return dict(zip(map(tuple, combinations.tolist()), counts.tolist(), strict=True))


def angles_in_words(history: TorsionHistory, angles: Sequence[float]) -> str:
    """Describe an angle in radians for each of the `state_torsions`, as in "phi of ALA 2 at -80 degrees, ..."."""
    names = [history.torsions.names[torsion] for torsion in state_torsions(history)]
    return ", ".join(f"{name} at {rounded_degrees(angle)} degrees" for name, angle in zip(names, angles, strict=True))


def rounded_degrees(angle: float) -> int:
    """Turn an angle in radians into degrees, rounded to a multiple of 5."""
    return 5 * round(np.degrees(angle) / 5)


def typical_frame(history: TorsionHistory, is_inside: Mask) -> int:
    """Return the index of the last round's marked (T,) frame whose torsions are nearest their likeliest."""
    last_round = history.rounds[-1]
    rows = np.flatnonzero(is_inside)
    weights = last_round.weights[rows]
    closeness = np.zeros(len(rows))
    for label in history.torsions.labels:
        angles = last_round.column(label)[rows]
        closeness += np.cos(angles - _likeliest_angle(angles, weights))
    return int(rows[np.argmax(closeness)])


def _wells_of_frames(history: TorsionHistory, frames: RoundFrames) -> Ints:
    """Return the index (T, S) of the well in which each frame of a round has each of the S `state_torsions`."""
    labels = history.torsions.labels
    columns = [history.wells[torsion].assign(frames.column(labels[torsion])) for torsion in state_torsions(history)]
    return np.column_stack(columns)


def _likeliest_angle(angles: Floats, weights: Floats) -> float:
    """Return the circular mean in radians of those weighted angles (T,) that lie near the peak of their density."""
    density = np.exp(-profile_of(angles, weights))
    smoothed = np.roll(density, 1) + density + np.roll(density, -1)
    peak = (np.argmax(smoothed) + 0.5) * 2 * np.pi / len(density) - np.pi
    is_near_peak = np.cos(angles - peak) > _NEAR_PEAK_COSINE
    return float(np.angle(np.sum(weights * is_near_peak * np.exp(1j * angles))))
