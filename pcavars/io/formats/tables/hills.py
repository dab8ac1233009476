"""Files of Gaussians: the HILLS of metadynamics, and the KERNELS and STATE of OPES."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np

from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.timeline import elapsed
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing

_BY_HILL = ("times", "centres", "factors", "heights", "bias_factors", "clocks")
CUTOFF = 6.25  # of half the squared distance in widths, where a hill of metadynamics ends


class Hills(NamedTuple):
    """H hills on the n variables `names`, with their `domains`: (low, high), or None if not periodic.

    centres: (H, n). factors: (H, n, n), lower triangular, whose product with their transpose is the covariance.
    heights: (H,) as in the file, where they sum to minus the free energy. bias_factors: (H,), at most 1 if untempered.
    stretched: whether a hill falls to zero at its cutoff. interval: outside it, the bias of one variable stays level.
    clocks: (H,) the wall-clock seconds that walkers write who share their hills through files; else zero.
    boxed: whether a tilted hill ends where it would on PLUMED's grids, which cut it to a box.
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
        return np.array([0.0 if domain is None else domain[1] - domain[0] for domain in self.domains])

    @property
    def deposited(self) -> Floats:
        """(H,) the heights that the run felt."""
        return self.heights * np.where(self.bias_factors > 1, 1 - 1 / np.maximum(self.bias_factors, 1), 1.0)

    def take(self, rows: object) -> "Hills":
        return self._replace(**{name: getattr(self, name)[rows] for name in _BY_HILL})


class OpesState(NamedTuple):
    """The estimate P / Z of OPES as a sum of `kernels`. Its bias is kT `prefactor` ln(P / Z + `epsilon`)."""

    kernels: Hills
    epsilon: float
    bias_factor: float
    explores: bool
    is_normalised: bool  # not under NO_ZED

    @property
    def prefactor(self) -> float:
        return self.bias_factor - 1 if self.explores else 1 - 1 / self.bias_factor


def gaussian_kind(names: Sequence[str], settings: Mapping[str, str]) -> Literal["hills", "kernels", "state", ""]:
    """What a table with these columns and '#! SET' lines holds; empty for an ordinary table."""
    if not hill_variables(names):
        return ""
    if settings.get("action", "").endswith("_state") or "zed" in settings:
        return "state"
    return "kernels" if "logweight" in names else "hills"


def hill_variables(names: Sequence[str]) -> tuple[str, ...]:
    """The columns that hold the centres: as many as have their widths between them and the height."""
    return _hill_variables(tuple(names))


@lru_cache(maxsize=256)
def _hill_variables(names: tuple[str, ...]) -> tuple[str, ...]:
    before = [name for name in names[: names.index("height")] if name != "time"] if "height" in names else []
    for count in range(1, len(before) // 2 + 1):
        variables, widths = before[:count], set(before[count:])
        tilted = {f"sigma_{row}_{column}" for n, row in enumerate(variables) for column in variables[: n + 1]}
        if widths in ({f"sigma_{name}" for name in variables}, tilted):
            return tuple(variables)
    return ()


def as_hills(table: Colvar) -> Hills:
    """From a table that was read with all its rows, since hills stay in the bias whatever a restart repeats."""
    if not hill_variables(table.names):
        raise PcavarsError(f"{table.file}: expected the columns of a HILLS file, found {listing(table.names, 12)}")
    if not np.isfinite(table.values).all():
        row = int(np.argmin(np.isfinite(table.values).all(axis=1)))
        raise PcavarsError(f"{table.file}: hill {row} (from 0) has a value that is NaN or infinite. Delete its line")
    names, settings = hill_variables(table.names), table.settings
    kind, form = settings.get("kerneltype", "stretched-gaussian"), settings.get("multivariate", "false")
    if kind not in ("gaussian", "stretched-gaussian") or form not in ("true", "false"):
        raise PcavarsError(f"{table.file}: expected Gaussian hills, found kerneltype {kind}, multivariate {form}")
    factors = np.zeros((len(table.values), len(names), len(names)))
    for row, column in np.transpose(np.tril_indices(len(names))).tolist():
        if form == "true":
            factors[:, row, column] = table.column(f"sigma_{names[row]}_{names[column]}")
        elif row == column:
            factors[:, row, row] = table.column(f"sigma_{names[row]}")
    if not (np.diagonal(factors, axis1=1, axis2=2) > 0).all():
        raise PcavarsError(f"{table.file}: expected positive widths, found one that is zero or negative")
    count, bias_factors, clocks = len(factors), table.optional("biasf"), table.optional("clock")
    return Hills(
        files=(table.file,),
        names=names,
        domains=tuple(map(table.domain, names)),
        times=np.arange(count, dtype=float) if table.times is None else table.times,
        centres=table.values[:, table.slots(names)],
        factors=factors,
        heights=table.column("height"),
        bias_factors=np.ones(count) if bias_factors is None else bias_factors,
        stretched=kind == "stretched-gaussian",
        interval=_interval(table),
        clocks=np.zeros(count) if clocks is None else clocks,
    )


def as_opes_state(table: Colvar) -> OpesState:
    """Of several states in one file, as STORE_STATES writes them, the last."""
    hills, explores = as_hills(table), "EXPLORE" in table.settings.get("action", "")
    names = ("kernel_cutoff", "zed", "counter" if explores else "sum_weights", "epsilon", "biasfactor")
    try:
        reach, zed, total, epsilon, bias_factor = (float(table.settings[name]) for name in names)
    except (KeyError, ValueError):
        raise PcavarsError(
            f"{table.file}: expected a '#! SET' line with a number for each of {listing(names)}"
        ) from None
    last = hills.take(slice(np.flatnonzero(np.diff(hills.times, prepend=np.nan))[-1], None))
    # A kernel is lowered to zero at its cutoff, where a hill is also scaled back to its height.
    heights = last.heights * -np.expm1(-(reach**2) / 2) / (zed * total)
    return OpesState(last._replace(heights=heights, cutoff=reach**2 / 2), epsilon, bias_factor, explores, zed != 1)


def merged(parts: Sequence[Hills], side_by_side: bool = True) -> Hills:
    """The hills of several walkers in the order of their times; or else those of one file after another."""
    first = parts[0]
    for other in parts[1:]:
        if (other.names, other.domains, other.stretched) != (first.names, first.domains, first.stretched):
            raise PcavarsError(
                f"{other.files[0]} has hills on {listing(other.names)} and {first.files[0]} on {listing(first.names)}, "
                "or with other periods or shapes. Only those of one bias add up"
            )
    if len(parts) == 1:
        return first
    arrays: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _BY_HILL}
    whole = first._replace(files=tuple(file for part in parts for file in part.files), **arrays)
    # A walker's clock may start again at a restart, which must not reorder its hills.
    times = np.concatenate([elapsed(part.times) for part in parts])
    return whole.take(np.argsort(times, kind="stable")) if side_by_side else whole


def _interval(table: Colvar) -> tuple[float, float] | None:
    try:
        return float(table.settings["lower_int"]), float(table.settings["upper_int"])
    except (KeyError, ValueError):
        return None
