"""The diagnostics in plain words. The thresholds are rules of thumb, listed in docs/analysis.md."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from pcavars.cv.diagnostics.evidence import Evidence
from pcavars.cv.diagnostics.overlap import Comparison
from pcavars.cv.diagnostics.tables import method_lines
from pcavars.cv.model.methods import METHODS
from pcavars.cv.model.model import Model
from pcavars.geometry.basins import split_basins
from pcavars.geometry.jumps import describe_jumps
from pcavars.support.aliases import Floats
from pcavars.support.errors import number_of

_DIFFUSIVE = 0.7  # cosine content
_DRIFTING = 0.4  # cosine content
_ALIKE = 0.7  # RMSIP of the halves
_FEWEST_FRAMES = 20
_SMALLEST_BASIN = 0.05  # of all frames
_TIMESCALES_IN_RUN = 3  # a run must be longer than this many, or the timescale is only a lower bound
TRY_A_DISCRIMINANT = "Biasing a discriminant usually gives more transitions between them: build with --method hlda"


def verdict(evidence: Evidence, cosines: Floats | None, halves: Comparison | None) -> list[str]:
    """Return sentences that judge a model and the sampling behind it, the most important first.

    Args:
        evidence: The model, and what is known of its frames.
        cosines: The cosine content of each score in each run (runs, k), or None if it is unknown.
        halves: The comparison of the two halves of the data, or None if there is none.
    """
    model = evidence.model
    on_method = [f"{line}." for line in method_lines(model)]
    if "separations" in model.info:  # its runs are meant to stay apart, and its halves say nothing about it
        return on_method
    in_time = evidence.without_structures()
    sentences = []
    if in_time.values is not None or not evidence.structure_runs:
        sentences += _on_convergence(in_time, cosines, halves)
    sentences += _on_pooling(evidence)
    explained = model.explained_variance.sum()
    if np.isfinite(explained):
        sentences.append(
            f"With {number_of(model.n_components, 'component')} the model explains {explained:.0%} of the variance."
        )
    sentences += on_method
    if evidence.weights is not None:
        sentences.append(
            "The frames come from a biased run. The cosine content describes that run, and everything else is "
            "reweighted."
        )
    return sentences


def _on_pooling(evidence: Evidence) -> list[str]:
    """Return a sentence on the structures among the frames, and one on several systems, where there are any."""
    sentences = []
    structures = number_of(sum(evidence.lengths[run] for run in evidence.structure_runs), "structure")
    systems = evidence.simulated_systems
    if evidence.structure_runs and systems:
        sentences.append(f"The tests of convergence leave out the {structures}, for which there is no order in time.")
    elif evidence.structure_runs:
        sentences.append(
            f"This is an ensemble of {structures} without time, so there is no convergence to test. The components "
            "show how these structures differ, and not how likely each is."
        )
    if len(systems) > 1:
        sentences.append(
            f"The frames are of {len(systems)} systems, so the components mix the differences between those with the "
            "motion of each, and each system counts by its number of frames."
        )
    return sentences


def _on_convergence(evidence: Evidence, cosines: Floats | None, halves: Comparison | None) -> list[str]:
    """Return sentences on the signs of poor sampling, or say that there are none, or that too few frames are known.

    `cosines` (runs, k) is the cosine content of each score in each run, and `halves` compares the halves of the data.
    """
    if evidence.values is None or cosines is None or len(evidence.values) < _FEWEST_FRAMES:
        return [f"Convergence was not tested: that needs a trajectory of {_FEWEST_FRAMES} frames or more."]
    content = cosines[:, 0].mean()
    sentences = list(_signs_of_poor_sampling(evidence, evidence.values[:, 0], content, halves))
    if not sentences:
        label = evidence.model.labels[0].upper()
        reasons = f"{label} does not look like free diffusion (cosine content {content:.2f})"
        if halves is not None:
            reasons += f", and both halves give the same modes (RMSIP {halves.rmsip:.2f})"
        sentences.append(f"No sign of poor sampling: {reasons}.")
    if evidence.features is None:
        sentences.append("Pass the trajectories to compare the two halves and to test shorter slices too.")
    return sentences


def _signs_of_poor_sampling(
    evidence: Evidence, scores: Floats, content: float, halves: Comparison | None
) -> Iterator[str]:
    """Yield a sentence for each sign that the model's first component is poorly sampled.

    `scores` (T,) are those of that component, and `content` is their mean cosine content. `halves` compares the two
    halves of the data, where that was possible.
    """
    model = evidence.model
    label = model.labels[0].upper()
    if content > _DIFFUSIVE:
        yield (
            f"{label} looks like free diffusion (cosine content {content:.2f}), or shows a single transition. "
            "The run is too short to establish this motion: extend it."
        )
    elif content > _DRIFTING:
        yield f"{label} drifts over the run (cosine content {content:.2f}), so its amplitude has not converged."
    if halves is not None and halves.rmsip < _ALIKE:
        yield f"The two halves of the data give different modes (RMSIP {halves.rmsip:.2f}): they have not converged."
    jumps = describe_jumps(scores[:, None], evidence.lengths)
    if jumps:
        yield f"{jumps[0].upper()}{jumps[1:]}. That leaves PCA as it is, but not cosine content and timescales."
    if len(evidence.simulated_systems) < 2 and _lacks_transitions(scores, evidence.lengths):
        yield (
            f"{label} separates states between which no run made a transition. That suits a bias, but their "
            f"populations and the eigenvalue only reflect the lengths of the runs. {TRY_A_DISCRIMINANT}."
        )
    if METHODS[model.method].has_timescales and "lag" in model.info:
        yield from _doubts_of_timescale(model)


def _doubts_of_timescale(model: Model) -> Iterator[str]:
    """Yield a sentence if a tICA model's slowest timescale is shorter than its lag, or too long for its runs."""
    label = model.labels[0].upper()
    lag = model.info["lag"]
    timescale_in_frames = model.timescales[0] / model.info["lag_time"] * lag
    longest_run = max(model.info.get("run_lengths", [np.inf]))
    # Both are false for NaN, which stands for no finite timescale.
    outlasts_lag = timescale_in_frames > lag
    fits_in_run = timescale_in_frames < longest_run / _TIMESCALES_IN_RUN
    if not outlasts_lag and model.eigenvalues[0] < 1:
        yield f"{label} decays within the lag time, so this lag time resolves no slow motion. Try a shorter one."
    elif not fits_in_run:
        yield f"The timescale of {label} is not much shorter than the longest run, so take it as a lower bound."


def has_unjoined_states(scores: Floats, lengths: Sequence[int]) -> bool:
    """Tell whether one of the first two scores (T, k) has basins, or runs, that never meet.

    The frames are those of runs with these `lengths`, in turn. The answer for a single run is no.
    """
    return len(lengths) > 1 and any(_lacks_transitions(column, lengths) for column in scores.T[:2])


def _lacks_transitions(scores: Floats, lengths: Sequence[int]) -> bool:
    """Tell whether a score (T,) has neighbouring basins that no run joins, or runs whose ranges do not meet.

    The frames are those of runs with these `lengths`, in turn.
    """
    runs = np.split(scores, np.cumsum(lengths)[:-1])
    basins = split_basins(scores, max(_SMALLEST_BASIN * len(scores), _FEWEST_FRAMES / 2))
    centres = [np.median(basin) for basin in basins]
    for low, high in pairwise(centres):
        is_joined = any(run.min() <= low and high <= run.max() for run in runs)
        if not is_joined:
            return True
    ranges = sorted((run.min(), run.max()) for run in runs if len(run) >= _FEWEST_FRAMES)
    lows, highs = np.reshape(ranges, (-1, 2)).T
    highest_before = np.maximum.accumulate(highs[:-1])
    return bool((lows[1:] > highest_before).any())
