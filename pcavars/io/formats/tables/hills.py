"""Files of Gaussians: the HILLS of metadynamics, and the KERNELS and STATE of OPES."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np

from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.timeline import elapsed
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing

_PER_HILL_FIELDS = ("times", "centres", "factors", "heights", "bias_factors", "clocks")
CUTOFF = 6.25  # of half the squared distance in widths, where a hill of metadynamics ends


class Hills(NamedTuple):
    """H Gaussian hills on n variables.

    Attributes:
        files: where they came from.
        names: the n variables.
        domains: the two ends of each variable, or None for one that is not periodic.
        times: (H,) when each hill was deposited.
        centres: (H, n) where it lies.
        factors: (H, n, n) lower triangular matrices, whose product with their transpose is the covariance.
        heights: (H,) as in the file, where they sum to minus the free energy.
        bias_factors: (H,) of well-tempered metadynamics; at most 1 if untempered.
        stretched: whether a hill falls to zero at its cutoff.
        interval: the ends outside which the bias of one variable stays level, or None.
        clocks: (H,) the wall-clock seconds that walkers write who share their hills through files; else zero.
        boxed: whether a tilted hill ends where it would on PLUMED's grids, which cut it to a box.
        cutoff: half the squared distance, in widths, at which a hill ends.
    """

    files: tuple[str, ...]
    names: tuple[str, ...]
    domains: tuple[tuple[float, float] | None, ...]
    times: Floats
    centres: Floats
    factors: Floats
    heights: Floats
    bias_factors: Floats
    stretched: bool
    interval: tuple[float, float] | None
    clocks: Floats
    boxed: bool = True
    cutoff: float = CUTOFF

    @property
    def periods(self) -> Floats:
        """The period (n,) of each variable; zero for one that is not periodic."""
        return np.array([0.0 if domain is None else domain[1] - domain[0] for domain in self.domains])

    @property
    def deposited(self) -> Floats:
        """The heights (H,) that the run felt: those of the file, times 1 - 1 / bias factor if it is well-tempered."""
        is_tempered = self.bias_factors > 1
        return self.heights * np.where(is_tempered, 1 - 1 / np.maximum(self.bias_factors, 1), 1.0)

    def take(self, rows: object) -> "Hills":
        """Return only the hills that `rows` selects, which may be indices, a mask or a slice."""
        return self._replace(**{name: getattr(self, name)[rows] for name in _PER_HILL_FIELDS})


class OpesState(NamedTuple):
    """The state of an OPES run. Its bias is kT `prefactor` ln(P / Z + `epsilon`).

    Attributes:
        kernels: Gaussians whose sum is the estimate P / Z.
        epsilon: what keeps the logarithm finite.
        bias_factor: its BIASFACTOR.
        explores: whether it is of OPES_METAD_EXPLORE.
        is_normalised: whether Z is estimated, which it is not under NO_ZED.
    """

    kernels: Hills
    epsilon: float
    bias_factor: float
    explores: bool
    is_normalised: bool

    @property
    def prefactor(self) -> float:
        """The factor before kT ln(P / Z + epsilon) in the bias of OPES."""
        if self.explores:
            return self.bias_factor - 1
        return 1 - 1 / self.bias_factor


def gaussian_kind(names: Sequence[str], settings: Mapping[str, str]) -> Literal["hills", "kernels", "state", ""]:
    """Tell from a table's columns and '#! SET' lines whether it is a HILLS, KERNELS or STATE file; "" if it is none."""
    if not hill_variables(names):
        return ""
    if settings.get("action", "").endswith("_state") or "zed" in settings:
        return "state"
    if "logweight" in names:
        return "kernels"
    return "hills"


def hill_variables(names: Sequence[str]) -> tuple[str, ...]:
    """Return those of a table's columns `names` that hold the centres of Gaussians; none for an ordinary table."""
    return _hill_variables(tuple(names))


@lru_cache(maxsize=256)
def _hill_variables(names: tuple[str, ...]) -> tuple[str, ...]:
    """Return the first columns, besides the time, whose widths are exactly the columns between them and "height"."""
    if "height" not in names:
        return ()
    before_height = [name for name in names[: names.index("height")] if name != "time"]
    for count in range(1, len(before_height) // 2 + 1):
        variables = before_height[:count]
        diagonal_widths = {f"sigma_{name}" for name in variables}
        tilted_widths = {f"sigma_{row}_{column}" for n, row in enumerate(variables) for column in variables[: n + 1]}
        if set(before_height[count:]) in (diagonal_widths, tilted_widths):
            return tuple(variables)
    return ()


def as_hills(table: Colvar) -> Hills:
    """Interpret a table as a file of Gaussians.

    It must have been read with all its rows, since hills stay in the bias whatever a restart repeats.
    """
    names = hill_variables(table.names)
    if not names:
        raise PcavarsError(f"{table.file}: expected the columns of a HILLS file, found {listing(table.names, 12)}")
    if not np.isfinite(table.values).all():
        row = int(np.argmin(np.isfinite(table.values).all(axis=1)))
        raise PcavarsError(f"{table.file}: hill {row} (from 0) has a value that is NaN or infinite. Delete its line")
    kernel_type = table.settings.get("kerneltype", "stretched-gaussian")
    multivariate = table.settings.get("multivariate", "false")
    if kernel_type not in ("gaussian", "stretched-gaussian") or multivariate not in ("true", "false"):
        found = f"kerneltype {kernel_type}, multivariate {multivariate}"
        raise PcavarsError(f"{table.file}: expected Gaussian hills, found {found}")
    factors = _width_factors(table, names, is_multivariate=multivariate == "true")
    n_hills = len(factors)
    return Hills(
        files=(table.file,),
        names=names,
        domains=tuple(map(table.domain, names)),
        times=np.arange(n_hills, dtype=float) if table.times is None else table.times,
        centres=table.values[:, table.slots(names)],
        factors=factors,
        heights=table.column("height"),
        bias_factors=_column_or_constant(table, "biasf", 1.0),
        stretched=kernel_type == "stretched-gaussian",
        interval=_interval(table),
        clocks=_column_or_constant(table, "clock", 0.0),
    )


def as_opes_state(table: Colvar) -> OpesState:
    """Interpret a table as the STATE file of OPES. Of several states, as STORE_STATES writes them, the last counts."""
    all_kernels = as_hills(table)
    explores = "EXPLORE" in table.settings.get("action", "")
    total_name = "counter" if explores else "sum_weights"
    names = ("kernel_cutoff", "zed", total_name, "epsilon", "biasfactor")
    try:
        reach, zed, total_weight, epsilon, bias_factor = (float(table.settings[name]) for name in names)
    except (KeyError, ValueError):
        expected = f"a '#! SET' line with a number for each of {listing(names)}"
        raise PcavarsError(f"{table.file}: expected {expected}") from None
    state_starts = np.flatnonzero(np.diff(all_kernels.times, prepend=np.nan))  # the rows of a state share one time
    kernels = all_kernels.take(slice(state_starts[-1], None))
    # A kernel is lowered to zero at its cutoff, where a hill is also scaled back to its height.
    cutoff = reach**2 / 2
    heights = kernels.heights * -np.expm1(-cutoff) / (zed * total_weight)
    kernels = kernels._replace(heights=heights, cutoff=cutoff)
    return OpesState(kernels, epsilon, bias_factor, explores, is_normalised=zed != 1)


def merge_hills(parts: Sequence[Hills], side_by_side: bool = True) -> Hills:
    """Join several sets of hills of one bias. Raise if their variables or shapes differ.

    Walkers that ran `side_by_side` have their hills sorted by time. Otherwise one set follows the other.
    """
    first = parts[0]
    for other in parts[1:]:
        if (other.names, other.domains, other.stretched) != (first.names, first.domains, first.stretched):
            raise PcavarsError(
                f"{other.files[0]} has hills on {listing(other.names)} and {first.files[0]} on {listing(first.names)}, "
                "or with other periods or shapes. Only those of one bias add up"
            )
    if len(parts) == 1:
        return first
    arrays: dict[str, Any] = {}
    for name in _PER_HILL_FIELDS:
        arrays[name] = np.concatenate([getattr(part, name) for part in parts])
    joined = first._replace(files=tuple(file for part in parts for file in part.files), **arrays)
    if not side_by_side:
        return joined
    # A walker's clock may start again at a restart, which must not reorder its hills.
    times = np.concatenate([elapsed(part.times) for part in parts])
    return joined.take(np.argsort(times, kind="stable"))


def _width_factors(table: Colvar, names: tuple[str, ...], is_multivariate: bool) -> Floats:
    """Gather the "sigma" columns of H hills on the n variables `names` into lower triangular matrices (H, n, n)."""
    factors = np.zeros((len(table.values), len(names), len(names)))
    for row, name in enumerate(names):
        if is_multivariate:
            for column, other_name in enumerate(names[: row + 1]):
                factors[:, row, column] = table.column(f"sigma_{name}_{other_name}")
        else:
            factors[:, row, row] = table.column(f"sigma_{name}")
    if not (np.diagonal(factors, axis1=1, axis2=2) > 0).all():
        raise PcavarsError(f"{table.file}: expected positive widths, found one that is zero or negative")
    return factors


def _column_or_constant(table: Colvar, name: str, default: float) -> Floats:
    """Return a table's column of this name, or `default` for each row if it has none."""
    if name in table.names:
        return table.column(name)
    return np.full(len(table.values), default)


def _interval(table: Colvar) -> tuple[float, float] | None:
    """Return the two ends of METAD's INTERVAL from the header of a HILLS file, or None if it gives none."""
    try:
        return float(table.settings["lower_int"]), float(table.settings["upper_int"])
    except (KeyError, ValueError):
        return None
