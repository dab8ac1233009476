"""Time-lagged independent component analysis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from pcavars.cv.estimators.base import Estimator, Prepared, require_components, require_count, require_possible
from pcavars.cv.estimators.moments import LaggedMoments, lagged_moments
from pcavars.cv.estimators.setup import TrainingSetup
from pcavars.cv.estimators.solvers import with_fixed_signs
from pcavars.cv.estimators.tica_solvers import all_of_them, slowest_only
from pcavars.cv.frames.opening import warn_of_frame_times
from pcavars.cv.model.model import Model, implied_timescales
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.io.execution.engine import Engine
from pcavars.io.timeline import spacing
from pcavars.io.trajectory.runs import Run
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing, warn

_MANY_FEATURES = 1500


@dataclass(eq=False, kw_only=True)
class TICA(Estimator):
    """Time-lagged independent component analysis: ``TICA(universe, select="backbone", lag=10).run().model``.

    It finds the slowest linear motions, with scores of variance 1. It also takes all keywords of `DataSettings`.

    Attributes:
        lag: The lag time in frames, counted after `step`.
        n_components: How many components to keep, or "all".
        reversible: Whether to symmetrise the covariances, which keeps the eigenvalues real and between -1 and 1.
        regularization: Added to the diagonal of C0, in the squared unit of the features (without a unit under
            `zscore`).
        zscore: Scale each feature to variance 1 first. This changes the result only through the regularization.
        scan: Further lags, for `scanned_timescales`.
    """

    _needs_continuity: ClassVar[bool] = True
    lag: int
    n_components: int | Literal["all"] = 2
    reversible: bool = True
    regularization: float = 0.0
    zscore: bool = False
    scan: Sequence[int] = ()

    @property
    def timescales(self) -> Floats:
        """The implied timescales (k,) in ps, or in frames for data without times; NaN where there is no finite one."""
        return self.model.timescales

    @property
    def scanned_timescales(self) -> dict[int, Floats]:
        """The implied timescales at `lag` and at each lag of `scan`."""
        return scanned_timescales(self.model)

    def _plan(self, setup: TrainingSetup, engine: Engine) -> tuple[int, int]:
        longest = max(map(len, setup.runs))
        for lag in (self.lag, *self.scan):
            if not isinstance(lag, int | np.integer) or not 0 < lag < longest - 1:
                raise PcavarsError(
                    f"the lag must be a whole number of frames that leaves two pairs in a run: the longest has "
                    f"{longest} frames, so 1 to {longest - 2}; found {lag}"
                )
        require_count(self.n_components)
        require_possible(self.n_components, setup)
        if not 0 <= self.regularization < np.inf:
            raise PcavarsError(f"the regularization must be zero or positive, found {self.regularization}")
        if any(len(np.unique(np.diff(run.places))) > 1 for run in setup.runs):
            raise PcavarsError("tICA needs evenly spaced frames. Use start, stop and step, not this list of frames")
        _refuse_mixed_strides(setup.runs)
        warn_of_frame_times(setup.runs, "timescales are in frames", always=True)
        if short := [run.name for run in setup.runs if len(run) <= self.lag]:
            warn(f"{listing(short)}: not longer than the lag of {self.lag} frames, so no pair comes from there")
        count = setup.space.size if self.n_components == "all" else min(self.n_components, setup.space.size)
        matrices = max(2 * engine.copies() + 2 * (engine.copies() - 2), 12)
        return 8 * matrices * setup.solved_size**2 + 32 * setup.n_frames * (count + 3), max((self.lag, *self.scan))

    def _estimate(self, prepared: Prepared, engine: Engine) -> Model:
        data = prepared.data
        moments = lagged_moments(data, self.lag, self.reversible)
        constant = prepared.is_constant(np.diag(moments.instant))
        if constant.any() and not isinstance(prepared.space, Coordinates):
            warn(
                "these features are constant, and are left out: "
                f"{listing(np.array(prepared.space.descriptions)[constant])}"
            )
        values, vectors, rank = self._solve(moments, prepared)
        pairs = sum(max(0, length - self.lag) for length in data.lengths)
        if pairs < 2 * rank:
            warn(
                f"only {pairs} pairs of frames for {data.width} features: tICA will find slow motions in noise. "
                "Use more frames, fewer features, or --regularization"
            )
        count = rank if self.n_components == "all" else self.n_components
        require_components(count, rank, len(data), data.width)
        vectors = with_fixed_signs(vectors[:count])
        complex_ones = np.flatnonzero(values[:count].imag).tolist()
        if complex_ones:
            warn(
                f"the eigenvalues of components {listing(n + 1 for n in complex_ones)} are complex, as in a driven "
                "cycle. Their real parts are given, with no timescale; each pair of vectors spans the cycle's plane"
            )
        scan = {self.lag: values}
        scan |= {
            lag: self._solve(lagged_moments(data, lag, self.reversible), prepared)[0]
            for lag in self.scan
            if lag != self.lag
        }
        interval = _interval(data.times, data.lengths)
        info = prepared.info | {"lag": int(self.lag), "complex": complex_ones, "reversible": self.reversible}
        info["lag_time"] = self.lag * (interval or 1.0)
        if not interval:
            info["time_unit"] = "frames"
        info["scan"] = {
            str(lag): [None if v.imag else float(v.real) for v in scan[lag][:count]] for lag in sorted(scan)
        }
        covariances = vectors @ moments.instant
        return Model(
            method="tica",
            space=prepared.space,
            origin=prepared.mean + moments.mean,
            components=vectors / np.sqrt(prepared.masses),
            eigenvalues=values[:count].real,
            masses=prepared.masses,
            spectrum=values.real,
            feature_variances=prepared.variances,
            patterns=np.linalg.solve(covariances @ vectors.T, covariances),
            info=info,
        )

    def _solve(
        self, moments: LaggedMoments, prepared: Prepared
    ) -> tuple[np.ndarray[tuple[int], np.dtype[np.complex128]], Floats, int]:
        """Eigenvalues by descending real part, vectors whose scores have variance 1, and how many exist."""
        varies = ~prepared.is_constant(np.diag(moments.instant))
        if not varies.any():
            raise PcavarsError("the frames that have a partner one lag later are all the same. Use a shorter lag")
        instant, lagged = (m if varies.all() else m[np.ix_(varies, varies)] for m in (moments.instant, moments.lagged))
        scales = np.sqrt(np.diag(instant)) if self.zscore else 1 / np.sqrt(prepared.masses[varies])
        is_few = self.n_components != "all" and len(instant) > max(_MANY_FEATURES, 10 * self.n_components)
        if is_few and self.reversible and not self.regularization:
            values, kept, rank = slowest_only(instant, lagged, scales, int(self.n_components))
        else:
            values, kept, rank = all_of_them(instant, lagged, scales, self.regularization, self.reversible)
        vectors = np.zeros((len(values), len(varies)))
        vectors[:, varies] = kept / np.sqrt(((kept @ instant) * kept).sum(axis=1, keepdims=True))
        return values.astype(complex), vectors, rank


def scanned_timescales(model: Model) -> dict[int, Floats]:
    """Implied timescales (k,) for each lag, in frames, that a tICA model was estimated or scanned at."""
    scan = model.info.get("scan", {})
    interval = model.info["lag_time"] / model.info["lag"] if scan else np.nan
    rows = {
        int(lag): np.array((values + [None] * model.n_components)[: model.n_components], float)
        for lag, values in scan.items()
    }
    return {lag: implied_timescales(values, lag * interval) for lag, values in rows.items()}


def _refuse_mixed_strides(runs: list[Run]) -> None:
    """The lag counts frames, so it is one time only if all runs have one stride."""
    strides = [
        (run.name, spacing(np.sort(run.times))) for run in runs if run.timed and run.times is not None and len(run) > 1
    ]
    values = [stride for _, stride in strides]
    if values and max(values) > 1.01 * min(values):
        raise PcavarsError(
            "a lag in frames is a different time in each run, since their frames lie "
            f"{listing(dict.fromkeys(f'{stride:g} ps ({name})' for name, stride in strides))} apart. Thin the finer "
            "ones to the same stride first, or pass --timestep if their times are wrong"
        )


def _interval(times: Floats, lengths: list[int]) -> float:
    """The time between frames, or zero if their times do not tell."""
    runs = [run for run in np.split(times, np.cumsum(lengths)[:-1]) if len(run) > 1]
    steps = np.abs(np.concatenate([np.diff(run) for run in runs]))
    typical = float(np.median(steps))
    if (np.abs(steps - typical) > 0.01 * typical + 3e-7 * np.abs(times).max()).any():
        warn(
            f"the frames are not evenly spaced in time ({steps.min():g} to {steps.max():g} apart). The lag counts "
            f"frames, and timescales assume {typical:g}. Pass separate runs as separate files"
        )
        return typical
    return float(sum(abs(run[-1] - run[0]) for run in runs) / len(steps))
