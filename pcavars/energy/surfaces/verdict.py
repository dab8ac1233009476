"""Whether a free energy has converged, in plain words. docs/free-energy.md lists the thresholds."""

from collections.abc import Iterator, Sequence

import numpy as np

from pcavars.energy.surfaces.result import State
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import number_of

FEWEST_TRANSITIONS = 10
_FEWEST_EFFECTIVE, _FEWEST_IN_A_STATE = 100, 20
_NOTABLE, _LARGE = 0.5, 1.0  # kT
_BETTER_CV = "run longer, or bias a CV that tells the states apart better"


def conclude(worries: Sequence[str], passed: str, remarks: Sequence[str] = ()) -> tuple[bool, str]:
    """Whether it has converged, and the verdict."""
    headline = "Not converged." if worries else f"Converged, as far as these data can show: {passed}."
    return not worries, "\n".join([headline, *worries, *filter(None, remarks)])


def of_transitions(states: Sequence[State], links: Ints, visited: Sequence[bool]) -> Iterator[str]:
    """`links` has the transitions that tie each later state to the first."""
    if len(states) < 2:
        yield (
            "The free-energy surface has only one basin, so there is no transition and no difference between states. "
            "If you expect another state, run longer or bias another CV. You can also define states with --state."
        )
    yield from of_visits(states, visited)
    for state, count, is_visited in zip(states[1:], links, visited[1:], strict=True):
        pair = f"between {states[0].name} and {state.name}"
        if is_visited and visited[0] and count == 0:
            yield (
                f"No run made a transition {pair}, so their free-energy difference is unknown, and their heights in "
                f"the surface only reflect where the runs began. To get one, {_BETTER_CV}."
            )
        elif 0 < count < FEWEST_TRANSITIONS:
            yield (
                f"The run made {number_of(count, 'transition')} {pair}. A reliable difference needs at least "
                f"{FEWEST_TRANSITIONS}: {_BETTER_CV}."
            )


def of_visits(states: Sequence[State], visited: Sequence[bool]) -> Iterator[str]:
    for state in (state for state, is_visited in zip(states, visited, strict=True) if not is_visited):
        yield (
            f"No frame is in {state.name} ({state.place}), so no run reached that state. Check its range, or run "
            "longer."
        )


def of_effective_sample_size(total: float, states: Sequence[State], by_state: Floats) -> Iterator[str]:
    cure = (
        "Run longer. If a few frames outweigh the rest, lower the barrier of the bias, or drop more of the run's start "
        "with 'fes --start'"
    )
    sizes = zip(states, by_state, strict=True)
    if total < _FEWEST_EFFECTIVE:
        yield (
            f"The effective sample size is {int(total)}, and reliable reweighting needs at least {_FEWEST_EFFECTIVE}. "
            f"{cure}."
        )
    elif small := [f"{max(int(size), 1)} in {state.name}" for state, size in sizes if 0 < size < _FEWEST_IN_A_STATE]:
        yield (
            f"The effective sample size is {' and '.join(small)}, and a state needs at least {_FEWEST_IN_A_STATE}. "
            f"{cure}."
        )


def of_model_potentials(given: Sequence[str]) -> Iterator[str]:
    """Name the first of the `given` potentials, since reweighting away a part of the system leaves few frames."""
    if given:
        yield f"If {given[0]} is part of the system, as a model potential or a solvent is, pass --keep {given[0]}."


def of_drift(
    states: Sequence[State], earlier: Floats, later: Floats, thermal_energy: float, when: str
) -> Iterator[str]:
    """`earlier` and `later` have each state's free energy at the two times that `when` names after their unit."""
    for state, first, second in zip(states[1:], earlier[1:], later[1:], strict=True):
        change = abs(second - first) / thermal_energy
        is_clear = change > _NOTABLE and change * thermal_energy > 5 * state.error
        if np.isfinite(state.free_energy) and (not change <= _LARGE or is_clear):
            values = f"it is {first:.1f} and {second:.1f} {when}"
            reason = values if np.isfinite(change) else "a part of the run has no frames from which to estimate it"
            yield f"The free energy of {state.name} drifts: {reason}. Run longer."
        elif state.error > _LARGE * thermal_energy:
            yield (
                f"The error of {state.name} is {state.error / thermal_energy:.1f} kT, and should be under 1 kT. Run "
                "longer."
            )


def of_repeats(
    states: Sequence[State], values: Floats, errors: Floats, thermal_energy: float, unit: str
) -> Iterator[str]:
    """`values` and `errors` (runs, states) are each run's own, in kT."""
    for n, state in list(enumerate(states))[1:]:
        known = np.isfinite(values[:, n]) & np.isfinite(errors[:, n])
        energies, scales = values[known, n], np.maximum(errors[known, n], 1e-9)
        if len(energies) < 2 or not np.isfinite(state.free_energy):
            continue
        # One run's error is itself uncertain, so each takes at least their typical one.
        scales = np.maximum(scales, np.sqrt(np.mean(scales**2)))
        misfit = np.sum(((energies - np.average(energies, weights=scales**-2.0)) / scales) ** 2) / (len(energies) - 1)
        if misfit > 1 + 4 * np.sqrt(2 / (len(energies) - 1)) and np.ptp(energies) > _NOTABLE:
            low, high = thermal_energy * energies.min(), thermal_energy * energies.max()
            yield (
                f"The repeats disagree on {state.name}: they give {low:.1f} to {high:.1f} {unit}, which their own "
                "errors do not explain. Some slow motion is not biased: add a CV, or run longer."
            )
