"""Which runs share the biases that cannot be evaluated on each other's frames, and so one normalisation."""

from collections.abc import Hashable, Sequence

import numpy as np

from pcavars.energy.biases.kind import Bias
from pcavars.energy.runs import inference
from pcavars.energy.runs.run import BiasedRun
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing

_TOUCHED = 0.02  # of the frames: a restraint or a wall that acts on more holds the run to a window


def sharing_groups(runs: Sequence[BiasedRun], are_windows: bool, assumptions: list[str]) -> list[list[int]]:
    """Group the numbers of the runs that share their growing biases, and the static ones that are only printed.

    `are_windows` says whether the biases that can be evaluated differ. Each guess is added to the `assumptions`.
    """
    growing = [_growing_biases(run) for run in runs]
    printed = [_only_printed_biases(run) for run in runs]
    bare = [run.table for run in runs if not run.biases and run.description is None]
    if bare and (any(growing) or any(printed)) and not are_windows:
        raise PcavarsError(
            f"{bare[0].file} has no bias column among {listing(bare[0].names, 20)}, unlike the other files. Name its "
            "input with --input or its bias with --bias-column, or leave the file out"
        )
    if any(bias.identity is None for biases in growing for bias in biases):
        assumptions.append(
            "Nothing shows that the runs share their growing bias, so they are taken for repeats; --walkers pools them."
        )
    groups: dict[Hashable, list[int]] = {}
    for number, static_key in enumerate(_static_keys(runs, printed, assumptions)):
        growing_keys = [bias.identity or number for bias in growing[number]]
        groups.setdefault((static_key, *growing_keys), []).append(number)
    return list(groups.values())


def require_one_system(runs: Sequence[BiasedRun]) -> None:
    """Raise if the runs differ in the biases that are kept in the result, since those belong to the system."""
    kept = set()
    for run in runs:
        # A log rounds its numbers, so only inputs can be compared by their text.
        if run.description is not None and not run.description.is_log:
            kept.add(frozenset(bias.identity for bias in run.biases if bias.is_kept))
    if len(kept) > 1:
        raise PcavarsError(
            "the biases that are kept in the result differ between the runs' inputs, so the runs are of different "
            "systems. Keep only a bias that all have alike"
        )


def _growing_biases(run: BiasedRun) -> list[Bias]:
    """Return the reweighted biases of a run that changed as it went on."""
    return [bias for bias in run.weighed if bias.grows]


def _only_printed_biases(run: BiasedRun) -> list[Bias]:
    """Return the reweighted static biases of a run that are known only by their printed energies."""
    return [bias for bias in run.weighed if not bias.grows and not bias.potential]


def _static_keys(runs: Sequence[BiasedRun], printed: Sequence[list[Bias]], assumptions: list[str]) -> list[Hashable]:
    """Return a key for each run, which is equal for runs whose static biases that are only `printed` are the same.

    Raise if those biases differ as umbrella windows do. A guess that they are one is added to the `assumptions`.
    """
    identities = []
    acting = []
    for run, biases in zip(runs, printed, strict=True):
        identities.append(tuple(bias.identity for bias in biases))
        acting.append([bias for bias in biases if _energy(run, bias).any()])
    are_stated_alike = len(set(identities)) == 1 and None not in identities[0]
    if not any(acting) or are_stated_alike:
        return [None] * len(runs)

    holding = []
    for run, biases in zip(runs, acting, strict=True):
        holding += [(run, bias) for bias in biases if _holds_to_a_region(run, bias)]
    are_stated_windows = any(bias.confines for _, bias in holding)
    if inference.are_one_bias([run.frames for run in runs], acting, trusts_rare=not are_stated_windows):
        assumptions.append("The static biases that are only printed are taken to be the same in all runs.")
        return [None] * len(runs)
    if holding:
        run, bias = holding[0]
        raise PcavarsError(
            f"the runs have different biases, as umbrella windows do, but {bias.rule} of {run.table.file} cannot be "
            "computed for the other runs' frames. Print the restrained CV, with enough digits, and keep each "
            "window's input; if the restraint moved at first, skip that with --start; if all runs share one bias, "
            "pass --walkers"
        )
    keys: list[Hashable] = []
    for number, identity in enumerate(identities):
        if None in identity:  # nothing shows that another run has the same
            keys.append(number)
        else:
            keys.append(identity)
    return keys


def _energy(run: BiasedRun, bias: Bias) -> Floats:
    """Return the energy of one of a run's static biases, on the rows in use."""
    assert isinstance(bias.weight, np.ndarray)
    return bias.weight[run.frames.rows]


def _holds_to_a_region(run: BiasedRun, bias: Bias) -> bool:
    """Return whether a static bias keeps its run to one region. Such a bias cannot be taken off that run alone."""
    if bias.confines:
        return bool(np.mean(_energy(run, bias) != 0) > _TOUCHED)
    return bias.action.facts.keeps not in ("hills", "kernels") and inference.is_like_a_window(_energy(run, bias))
