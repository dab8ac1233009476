"""Whether a free energy has converged, in plain words. docs/free-energy.md lists the thresholds."""

from collections.abc import Iterator, Sequence

import numpy as np

from pcavars.energy.surfaces.result import State
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import number_of

FEWEST_TRANSITIONS = 10
_FEWEST_EFFECTIVE = 100  # frames
_FEWEST_IN_A_STATE = 20  # effective frames
_NOTABLE = 0.5  # kT
_LARGE = 1.0  # kT
_CLEAR_DRIFT = 5  # standard errors
_CLEAR_MISFIT = 4  # standard deviations of the reduced chi-squared
_BETTER_CV = "run longer, or bias a CV that tells the states apart better"


def conclude(worries: Sequence[str], passed: str, remarks: Sequence[str] = ()) -> tuple[bool, str]:
    """Return whether a result has converged, and the text of its verdict.

    Args:
        worries: A sentence for each reason not to trust it. It has converged if there is none.
        passed: The checks that it has then passed, as the end of a sentence.
        remarks: Further sentences for the end of the verdict. Empty ones are left out.
    """
    if worries:
        headline = "Not converged."
    else:
        headline = f"Converged, as far as these data can show: {passed}."
    return not worries, "\n".join([headline, *worries, *filter(None, remarks)])


def describe_few_transitions(states: Sequence[State], links: Ints, visited: Sequence[bool]) -> Iterator[str]:
    """Yield a sentence for each state that was not `visited` or seldom reached, and one if there is only one state.

    `links` has, for each state but the first, the number of transitions that tie it to the first.
    """
    if len(states) < 2:
        yield (
            "The free-energy surface has only one basin, so there is no transition and no difference between states. "
            "If you expect another state, run longer or bias another CV. You can also define states with --state."
        )
    yield from describe_unvisited(states, visited)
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


def describe_unvisited(states: Sequence[State], visited: Sequence[bool]) -> Iterator[str]:
    """Yield a sentence for each state that no run has visited."""
    for state, is_visited in zip(states, visited, strict=True):
        if not is_visited:
            yield (
                f"No frame is in {state.name} ({state.place}), so no run reached that state. Check its range, or run "
                "longer."
            )


def describe_small_samples(total: float, states: Sequence[State], by_state: Floats) -> Iterator[str]:
    """Yield a sentence if the effective sample size is too small: the `total`, or that in some of the states."""
    cure = (
        "Run longer. If a few frames outweigh the rest, lower the barrier of the bias, or drop more of the run's start "
        "with 'fes --start'"
    )
    if total < _FEWEST_EFFECTIVE:
        yield (
            f"The effective sample size is {int(total)}, and reliable reweighting needs at least {_FEWEST_EFFECTIVE}. "
            f"{cure}."
        )
        return
    sizes = zip(states, by_state, strict=True)
    small = [f"{max(int(size), 1)} in {state.name}" for state, size in sizes if 0 < size < _FEWEST_IN_A_STATE]
    if small:
        yield (
            f"The effective sample size is {' and '.join(small)}, and a state needs at least {_FEWEST_IN_A_STATE}. "
            f"{cure}."
        )


def suggest_keeping(potentials: Sequence[str]) -> Iterator[str]:
    """Yield the advice to keep the first of these biases. Reweighting away a part of the system leaves few frames."""
    if potentials:
        name = potentials[0]
        yield f"If {name} is part of the system, as a model potential or a solvent is, pass --keep {name}."


def describe_drift(
    states: Sequence[State], earlier: Floats, later: Floats, thermal_energy: float, when: str
) -> Iterator[str]:
    """Yield a sentence for each state whose free energy changes with time, or has an error over 1 kT.

    Args:
        states: The states, with their final free energies and errors.
        earlier: Each state's free energy at one time.
        later: Each state's free energy at another.
        thermal_energy: kT, in the same unit.
        when: That unit and the two times in words, as "kJ/mol in the two halves".
    """
    for state, first, second in zip(states[1:], earlier[1:], later[1:], strict=True):
        change = abs(second - first) / thermal_energy
        is_large = change > _LARGE or np.isnan(change)
        is_clear = change > _NOTABLE and change * thermal_energy > _CLEAR_DRIFT * state.error
        if np.isfinite(state.free_energy) and (is_large or is_clear):
            if np.isfinite(change):
                reason = f"it is {first:.1f} and {second:.1f} {when}"
            else:
                reason = "a part of the run has no frames from which to estimate it"
            yield f"The free energy of {state.name} drifts: {reason}. Run longer."
        elif state.error > _LARGE * thermal_energy:
            yield (
                f"The error of {state.name} is {state.error / thermal_energy:.1f} kT, and should be under 1 kT. Run "
                "longer."
            )


def describe_disagreement(
    states: Sequence[State], energies: Floats, errors: Floats, thermal_energy: float, unit: str
) -> Iterator[str]:
    """Yield a sentence for each state on whose free energy the repeats disagree by more than their errors explain.

    `energies` and `errors` (repeats, states) are each repeat's own, in kT. The sentences give them in the `unit` of
    the `thermal_energy`.
    """
    for number, state in enumerate(states[1:], 1):
        is_known = np.isfinite(energies[:, number]) & np.isfinite(errors[:, number])
        estimates = energies[is_known, number]
        if len(estimates) < 2 or not np.isfinite(state.free_energy):
            continue
        if _scatter_too_much(estimates, errors[is_known, number]) and np.ptp(estimates) > _NOTABLE:
            low = thermal_energy * estimates.min()
            high = thermal_energy * estimates.max()
            yield (
                f"The repeats disagree on {state.name}: they give {low:.1f} to {high:.1f} {unit}, which their own "
                "errors do not explain. Some slow motion is not biased: add a CV, or run longer."
            )


def _scatter_too_much(estimates: Floats, errors: Floats) -> bool:
    """Return whether estimates of one quantity, with these standard errors, fail a chi-squared test."""
    scales = np.maximum(errors, 1e-9)
    # One run's error is itself uncertain, so each takes at least their typical one.
    scales = np.maximum(scales, np.sqrt(np.mean(scales**2)))
    mean = np.average(estimates, weights=scales**-2.0)
    freedom = len(estimates) - 1
    reduced_chi_squared = np.sum(((estimates - mean) / scales) ** 2) / freedom
    return bool(reduced_chi_squared > 1 + _CLEAR_MISFIT * np.sqrt(2 / freedom))
