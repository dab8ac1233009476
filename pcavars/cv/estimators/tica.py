"""Time-lagged independent component analysis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from pcavars.cv.estimators.base import Estimator
from pcavars.cv.estimators.counts import require_components, require_count, require_possible
from pcavars.cv.estimators.moments import LaggedMoments, lagged_moments, variances_along
from pcavars.cv.estimators.preparation import CentredFeatures, ResourcePlan, score_bytes
from pcavars.cv.estimators.setup import TrainingSetup
from pcavars.cv.estimators.solvers import with_fixed_signs
from pcavars.cv.estimators.tica_solvers import Complexes, SlowModes, solve_all_modes, solve_slowest_modes
from pcavars.cv.frames.opening import warn_of_frame_times
from pcavars.cv.model.model import Model, implied_timescales
from pcavars.io.execution.engine import Dataset, Engine
from pcavars.io.timeline import spacing
from pcavars.io.trajectory.runs import Run
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing, warn

# With more features than both of these ask for, only the slowest modes are computed.
_MANY_FEATURES = 1500
_MANY_FEATURES_PER_COMPONENT = 10
_INTERVAL_TOLERANCE = 0.01  # the relative difference up to which two times between frames count as equal
_TIME_ROUNDING = 3e-7  # relative, of times that are stored in single precision


@dataclass(eq=False, kw_only=True, repr=False)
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

    def _plan(self, setup: TrainingSetup, engine: Engine) -> ResourcePlan:
        """Check the settings and the spacing of the frames, and return the memory needed and the longest lag."""
        lags = (self.lag, *self.scan)
        for lag in lags:
            _require_lag(lag, setup.runs)
        require_count(self.n_components)
        require_possible(self.n_components, setup)
        if not 0 <= self.regularization < np.inf:
            raise PcavarsError(f"the regularization must be zero or positive, found {self.regularization}")
        if any(len(np.unique(np.diff(run.places))) > 1 for run in setup.runs):
            raise PcavarsError("tICA needs evenly spaced frames. Use start, stop and step, not this list of frames")
        _refuse_mixed_intervals(setup.runs)
        warn_of_frame_times(setup.runs, "timescales are in frames", always=True)
        too_short = [run.name for run in setup.runs if len(run) <= self.lag]
        if too_short:
            warn(f"{listing(too_short)}: not longer than the lag of {self.lag} frames, so no pair comes from there")

        count = setup.space.size
        if self.n_components != "all":
            count = min(self.n_components, count)
        n_matrices = max(2 * engine.copies() + 2 * (engine.copies() - 2), 12)
        return ResourcePlan(n_matrices * setup.matrix_bytes + score_bytes(setup.n_frames, count), max(lags))

    def _estimate(self, features: CentredFeatures, engine: Engine) -> Model:
        """Return the model of the slowest linear motions at the lag, with the eigenvalues at the scanned lags."""
        data = features.data
        moments = lagged_moments(data, self.lag, self.reversible)
        _warn_of_constant_features(features, np.diag(moments.instant))
        values, vectors, rank = self._solve(moments, features)
        _warn_of_few_pairs(data, self.lag, rank)
        count = rank if self.n_components == "all" else self.n_components
        require_components(count, rank, len(data), data.width)
        vectors = with_fixed_signs(vectors[:count])
        info = self._lag_info(features, values[:count])
        covariances = vectors @ moments.instant
        return Model(
            method="tica",
            space=features.space,
            origin=features.mean + moments.mean,
            components=vectors / np.sqrt(features.masses),
            eigenvalues=values[:count].real,
            masses=features.masses,
            spectrum=values.real,
            feature_variances=features.variances,
            patterns=np.linalg.solve(covariances @ vectors.T, covariances),
            info=features.info | info,
        )

    def _lag_info(self, features: CentredFeatures, eigenvalues: Complexes) -> dict[str, Any]:
        """Return what the model's `info` records of the lags, and warn if any of the kept `eigenvalues` is complex."""
        complex_components = np.flatnonzero(eigenvalues.imag).tolist()
        if complex_components:
            numbers = listing(component + 1 for component in complex_components)
            warn(
                f"the eigenvalues of components {numbers} are complex, as in a driven "
                "cycle. Their real parts are given, with no timescale; each pair of vectors spans the cycle's plane"
            )
        scan = self._scan_lags(features, eigenvalues)
        interval = _frame_interval(features.data.times, features.data.lengths)
        info = {
            "lag": int(self.lag),
            "complex": complex_components,
            "reversible": self.reversible,
            "lag_time": self.lag * (interval or 1.0),
            "scan": scan,
        }
        if not interval:
            info["time_unit"] = "frames"
        return info

    def _scan_lags(self, features: CentredFeatures, eigenvalues: Complexes) -> dict[str, list[float | None]]:
        """Solve tICA again at each lag of `scan`, and return the eigenvalues by ascending lag, as plain JSON values.

        `eigenvalues` (k,) are those at `lag` itself, which are included. A complex eigenvalue is given as None.
        """
        by_lag = {self.lag: eigenvalues}
        for lag in self.scan:
            if lag != self.lag:
                values = self._solve(lagged_moments(features.data, lag, self.reversible), features).values
                by_lag[lag] = values[: len(eigenvalues)]
        return {str(lag): _real_or_none(by_lag[lag]) for lag in sorted(by_lag)}

    def _solve(self, moments: LaggedMoments, features: CentredFeatures) -> SlowModes:
        """Solve tICA's eigenproblem for these moments. The vectors give scores of variance 1, and ignore constants."""
        varies = ~features.is_constant(np.diag(moments.instant))
        if not varies.any():
            raise PcavarsError("the frames that have a partner one lag later are all the same. Use a shorter lag")
        instant = moments.instant
        lagged = moments.lagged
        if not varies.all():
            instant = instant[np.ix_(varies, varies)]
            lagged = lagged[np.ix_(varies, varies)]
        if self.zscore:
            scales = np.sqrt(np.diag(instant))
        else:
            scales = 1 / np.sqrt(features.masses[varies])
        if self._can_solve_slowest_only(len(instant)):
            modes = solve_slowest_modes(instant, lagged, scales, int(self.n_components))
        else:
            modes = solve_all_modes(instant, lagged, scales, self.regularization, self.reversible)
        vectors = np.zeros((len(modes.values), len(varies)))
        vectors[:, varies] = modes.vectors / np.sqrt(variances_along(modes.vectors, instant))[:, None]
        return modes._replace(vectors=vectors)

    def _can_solve_slowest_only(self, n_features: int) -> bool:
        """Tell whether the fast solver applies: to a few components of many features, reversible and unregularised."""
        if self.n_components == "all" or not self.reversible or self.regularization:
            return False
        return n_features > max(_MANY_FEATURES, _MANY_FEATURES_PER_COMPONENT * self.n_components)


def scanned_timescales(model: Model) -> dict[int, Floats]:
    """Return the implied timescales (k,) for each lag, in frames, at which a tICA model was estimated or scanned."""
    scan = model.info.get("scan")
    if not scan:
        return {}
    interval = model.info["lag_time"] / model.info["lag"]
    timescales = {}
    for lag, stored_values in scan.items():
        known = stored_values[: model.n_components]
        eigenvalues = np.full(model.n_components, np.nan)
        eigenvalues[: len(known)] = np.array(known, float)  # None, for a complex eigenvalue, becomes NaN
        timescales[int(lag)] = implied_timescales(eigenvalues, int(lag) * interval)
    return timescales


def _real_or_none(values: Complexes) -> list[float | None]:
    """Return the values as floats, with None for each that has an imaginary part."""
    return [None if value.imag else float(value.real) for value in values]


def _require_lag(lag: object, runs: list[Run]) -> None:
    """Raise unless the lag is a whole number of frames that leaves two pairs of frames in the longest run."""
    longest = max(len(run) for run in runs)
    if not isinstance(lag, int | np.integer) or not 0 < lag < longest - 1:
        raise PcavarsError(
            f"the lag must be a whole number of frames that leaves two pairs in a run: the longest has "
            f"{longest} frames, so 1 to {longest - 2}; found {lag}"
        )


def _refuse_mixed_intervals(runs: list[Run]) -> None:
    """Raise if the runs that have times in ps differ in the time between their frames.

    The lag of tICA counts frames, so it would be another time in each run.
    """
    intervals = []
    descriptions = []
    for run in runs:
        if run.timed and run.times is not None and len(run) > 1:
            interval = spacing(np.sort(run.times))
            intervals.append(interval)
            descriptions.append(f"{interval:g} ps ({run.name})")
    if intervals and max(intervals) > (1 + _INTERVAL_TOLERANCE) * min(intervals):
        raise PcavarsError(
            "a lag in frames is a different time in each run, since their frames lie "
            f"{listing(dict.fromkeys(descriptions))} apart. Thin the finer "
            "ones to the same stride first, or pass --timestep if their times are wrong"
        )


def _warn_of_constant_features(features: CentredFeatures, variances: Floats) -> None:
    """Warn of the features whose `variances` (D,) are only rounding. The coordinates of atoms are not named."""
    names = features.space.names_of(features.is_constant(variances))
    if names:
        warn(f"these features are constant, and are left out: {listing(names)}")


def _warn_of_few_pairs(data: Dataset, lag: int, rank: int) -> None:
    """Warn if the pairs of frames `lag` apart are fewer than twice `rank`, the number of independent features."""
    n_pairs = sum(max(0, length - lag) for length in data.lengths)
    if n_pairs < 2 * rank:
        warn(
            f"only {n_pairs} pairs of frames for {data.width} features: tICA will find slow motions in noise. "
            "Use more frames, fewer features, or --regularization"
        )


def _frame_interval(times: Floats, lengths: list[int]) -> float:
    """Return the time between consecutive frames, or zero if their times do not tell. Warn if it is not even.

    `times` (T,) are those of all runs in turn, which have these `lengths`.
    """
    runs = [run for run in np.split(times, np.cumsum(lengths)[:-1]) if len(run) > 1]
    steps = np.abs(np.concatenate([np.diff(run) for run in runs]))
    typical = float(np.median(steps))
    tolerance = _INTERVAL_TOLERANCE * typical + _TIME_ROUNDING * np.abs(times).max()
    if (np.abs(steps - typical) > tolerance).any():
        warn(
            f"the frames are not evenly spaced in time ({steps.min():g} to {steps.max():g} apart). The lag counts "
            f"frames, and timescales assume {typical:g}. Pass separate runs as separate files"
        )
        return typical
    total_duration = sum(abs(run[-1] - run[0]) for run in runs)
    return float(total_duration / len(steps))
