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
    """`are_windows` says whether the biases that can be evaluated differ."""
    growing = [[bias for bias in run.weighed if bias.grows] for run in runs]
    printed = [[bias for bias in run.weighed if not bias.grows and not bias.potential] for run in runs]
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
    for n, key in enumerate(_static_keys(runs, printed, assumptions)):
        groups.setdefault((key, *(bias.identity or n for bias in growing[n])), []).append(n)
    return list(groups.values())


def require_one_system(runs: Sequence[BiasedRun]) -> None:
    """A bias that is kept belongs to the system, so all runs must have the same."""
    # A log rounds its numbers, so only inputs can be compared by their text.
    by_inputs = [run for run in runs if run.description is not None and not run.description.is_log]
    if len({frozenset(bias.identity for bias in run.biases if bias.is_kept) for run in by_inputs}) > 1:
        raise PcavarsError(
            "the biases that are kept in the result differ between the runs' inputs, so the runs are of different "
            "systems. Keep only a bias that all have alike"
        )


def _static_keys(runs: Sequence[BiasedRun], printed: Sequence[list[Bias]], assumptions: list[str]) -> list[Hashable]:
    """Equal for the runs whose static biases that are only `printed` are the same."""
    identities = [tuple(bias.identity for bias in biases) for biases in printed]
    acting = [[bias for bias in biases if _energy(run, bias).any()] for run, biases in zip(runs, printed, strict=True)]
    if not any(acting) or (len(set(identities)) == 1 and None not in identities[0]):
        return [None] * len(runs)
    holding = [(run, bias) for run, biases in zip(runs, acting, strict=True) for bias in biases if _holds(run, bias)]
    are_stated = any(bias.confines for _, bias in holding)
    if inference.are_one_bias([run.frames for run in runs], acting, trusts_rare=not are_stated):
        assumptions.append("The static biases that are only printed are taken to be the same in all runs.")
        return [None] * len(runs)
    for run, bias in holding[:1]:
        raise PcavarsError(
            f"the runs have different biases, as umbrella windows do, but {bias.rule} of {run.table.file} cannot be "
            "computed for the other runs' frames. Print the restrained CV, with enough digits, and keep each "
            "window's input; if the restraint moved at first, skip that with --start; if all runs share one bias, "
            "pass --walkers"
        )
    return [n if None in identity else identity for n, identity in enumerate(identities)]


def _energy(run: BiasedRun, bias: Bias) -> Floats:
    assert isinstance(bias.weight, np.ndarray)
    return bias.weight[run.frames.rows]


def _holds(run: BiasedRun, bias: Bias) -> bool:
    """Whether it keeps the run to one region. Such a bias cannot be taken off that run alone."""
    if bias.confines:
        return bool(np.mean(_energy(run, bias) != 0) > _TOUCHED)
    return bias.action.facts.keeps not in ("hills", "kernels") and inference.is_like_a_window(_energy(run, bias))
