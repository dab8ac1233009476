"""HILLS files of metadynamics: for each hill its time, centre, widths, height and bias factor."""

from typing import Any, NamedTuple

import numpy as np

from pcavars.formats.colvar import Colvar
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing

_BY_HILL = ("times", "centres", "factors", "heights", "bias_factors")


class Hills(NamedTuple):
    """H hills on the n variables `names`, with their `domains`: (low, high), or None if not periodic.

    centres: (H, n). factors: (H, n, n), lower triangular, whose product with their transpose is the covariance.
    heights: (H,) as in the file, where they sum to minus the free energy. bias_factors: (H,), at most 1 if untempered.
    stretched: whether a hill falls to zero at its cutoff. interval: outside it, the bias of one variable stays level.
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

    @property
    def periods(self) -> Floats:
        return np.array([0.0 if domain is None else domain[1] - domain[0] for domain in self.domains])

    @property
    def deposited(self) -> Floats:
        """(H,) the heights that the run felt."""
        return self.heights * np.where(self.bias_factors > 1, 1 - 1 / np.maximum(self.bias_factors, 1), 1.0)

    def take(self, rows: object) -> "Hills":
        return self._replace(**{name: getattr(self, name)[rows] for name in _BY_HILL})


def is_hills(names: tuple[str, ...]) -> bool:
    return "height" in names and not is_kernels(names) and has_widths(names)


def is_kernels(names: tuple[str, ...]) -> bool:
    """Whether these are the columns of a KERNELS file of OPES."""
    return {"height", "logweight"} <= set(names)


def has_widths(names: tuple[str, ...]) -> bool:
    return any(name.startswith("sigma_") for name in names)


def hill_variables(names: tuple[str, ...]) -> tuple[str, ...]:
    """The columns of a HILLS or KERNELS file that hold the centres."""
    first_width = next(slot for slot, name in enumerate(names) if name.startswith("sigma_"))
    return tuple(name for name in names[:first_width] if name != "time")


def as_hills(table: Colvar) -> Hills:
    """From a table that was read with all its rows, since hills stay in the bias whatever a restart repeats."""
    if not is_hills(table.names) or not hill_variables(table.names):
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
    count, bias_factors = len(factors), table.optional("biasf")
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
    )


def merged(parts: list[Hills]) -> Hills:
    """The hills of several walkers, in the order of their times."""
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
    # A walker's clock may start again at a restart, which must not reorder its hills.
    elapsed = np.concatenate([np.cumsum(np.maximum(np.diff(part.times, prepend=0), 0)) for part in parts])
    whole = first._replace(files=tuple(file for part in parts for file in part.files), **arrays)
    return whole.take(np.argsort(elapsed, kind="stable"))


def _interval(table: Colvar) -> tuple[float, float] | None:
    try:
        return float(table.settings["lower_int"]), float(table.settings["upper_int"])
    except (KeyError, ValueError):
        return None
