"""The diagnostics in plain words. The thresholds are rules of thumb, listed in docs/analysis.md."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from pcavars.cv.diagnostics.evidence import Evidence
from pcavars.cv.diagnostics.overlap import Comparison
from pcavars.cv.diagnostics.tables import method_lines
from pcavars.cv.model.methods import METHODS
from pcavars.geometry.basins import split_basins
from pcavars.geometry.jumps import describe_jumps
from pcavars.support.aliases import Floats
from pcavars.support.errors import number_of

_DIFFUSIVE, _DRIFTING = 0.7, 0.4  # cosine content
_ALIKE = 0.7  # RMSIP of the halves
_FEWEST_FRAMES = 20
TRY_A_DISCRIMINANT = "Biasing a discriminant usually gives more transitions between them: build with --method hlda"


def verdict(evidence: Evidence, cosines: Floats | None, halves: Comparison | None) -> list[str]:
    model, first = evidence.model, evidence.model.labels[0].upper()
    if "separations" in model.info:  # its runs are meant to stay apart, and its halves say nothing about it
        return [f"{line}." for line in method_lines(model)]
    if evidence.values is None or cosines is None or len(evidence.values) < _FEWEST_FRAMES:
        sentences = [f"Convergence was not tested: that needs a trajectory of {_FEWEST_FRAMES} frames or more."]
    else:
        worries = list(_worries(evidence, evidence.values[:, 0], cosines, halves))
        content = f"{first} does not look like free diffusion (cosine content {cosines[:, 0].mean():.2f})"
        agreement = "" if halves is None else f", and both halves give the same modes (RMSIP {halves.rmsip:.2f})"
        sentences = worries or [f"No sign of poor sampling: {content}{agreement}."]
        if evidence.features is None:
            sentences.append("Pass the trajectories to compare the two halves and to test shorter slices too.")
    if np.isfinite(explained := model.explained_variance.sum()):
        sentences.append(
            f"With {number_of(model.n_components, 'component')} the model explains {explained:.0%} of the variance."
        )
    sentences += [f"{line}." for line in method_lines(model)]
    if evidence.weights is not None:
        sentences.append(
            "The frames come from a biased run. The cosine content describes that run, and everything else is "
            "reweighted."
        )
    return sentences


def has_unjoined_states(scores: Floats, lengths: Sequence[int]) -> bool:
    """Whether one of the first two scores (T, k) has basins, or runs, that never meet."""
    return len(lengths) > 1 and any(_parts_states(column, lengths) for column in scores.T[:2])


def _parts_states(scores: Floats, lengths: Sequence[int]) -> bool:
    basins = split_basins(scores, max(0.05 * len(scores), _FEWEST_FRAMES / 2))
    runs = np.split(scores, np.cumsum(lengths)[:-1])
    cores = pairwise(np.median(basin) for basin in basins)
    if any(not any(run.min() <= low and high <= run.max() for run in runs) for low, high in cores):
        return True
    spans = np.array(sorted((run.min(), run.max()) for run in runs if len(run) >= _FEWEST_FRAMES)).reshape(-1, 2)
    return bool((spans[1:, 0] > np.maximum.accumulate(spans[:-1, 1])).any())


def _worries(evidence: Evidence, scores: Floats, cosines: Floats, halves: Comparison | None) -> Iterator[str]:
    model, first = evidence.model, evidence.model.labels[0].upper()
    content = cosines[:, 0].mean()
    if content > _DIFFUSIVE:
        yield (
            f"{first} looks like free diffusion (cosine content {content:.2f}), or shows a single transition. "
            "The run is too short to establish this motion: extend it."
        )
    elif content > _DRIFTING:
        yield f"{first} drifts over the run (cosine content {content:.2f}), so its amplitude has not converged."
    if halves is not None and halves.rmsip < _ALIKE:
        yield f"The two halves of the data give different modes (RMSIP {halves.rmsip:.2f}): they have not converged."
    if jumps := describe_jumps(scores[:, None], evidence.lengths):
        yield f"{jumps[0].upper()}{jumps[1:]}. That leaves PCA as it is, but not cosine content and timescales."
    if _parts_states(scores, evidence.lengths):
        yield (
            f"{first} separates states between which no run made a transition. That suits a bias, but their "
            f"populations and the eigenvalue only reflect the lengths of the runs. {TRY_A_DISCRIMINANT}."
        )
    if METHODS[model.method].has_timescales and "lag" in model.info:
        frames = model.timescales[0] / model.info["lag_time"] * model.info["lag"]
        if not frames > model.info["lag"] and model.eigenvalues[0] < 1:
            yield f"{first} decays within the lag time, so this lag time resolves no slow motion. Try a shorter one."
        elif not frames < max(model.info.get("run_lengths", [np.inf])) / 3:
            yield f"The timescale of {first} is not much shorter than the longest run, so take it as a lower bound."
