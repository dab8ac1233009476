"""What the user says about a bias, and the defaults that the training projections give for the rest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np

from pcavars.io.formats.language.script import Script
from pcavars.plumed.biases.training import TrainingRange
from pcavars.support.errors import PcavarsError, listing, require_positive
from pcavars.support.limits import require_counts
from pcavars.support.units import BOLTZMANN

_HILLS = ("metad", "pbmetad")
OPES = ("opes", "opes-explore")
ADAPTIVE = (*_HILLS, *OPES)
KINDS = (*ADAPTIVE, "umbrella", "steer", "wall")
_USED_BY = {
    "on": (*ADAPTIVE, "umbrella", "steer"),
    "sigma": ADAPTIVE,
    "pace": ADAPTIVE,
    "walkers": ADAPTIVE,
    "walkers_dir": ADAPTIVE,
    "height": _HILLS,
    "bias_factor": _HILLS,
    "bounds": _HILLS,
    "barrier": OPES,
    "range": ("umbrella", "steer"),
    "kappa": ("umbrella", "steer"),
    "windows": ("umbrella",),
    "steps": ("steer",),
    "first_step": ("steer",),
    "wall_at": ("wall",),
    "wall_kappa": ("wall",),
}
_POSITIVE = ("temperature", "height", "bias_factor", "barrier", "kappa", "wall_at", "wall_kappa")


@dataclass(frozen=True)
class BiasSettings:
    """Energies in kJ/mol, the rest in the variables' own units. None asks for the default."""

    kinds: Sequence[str] = ()
    temperature: float = 300.0
    on: Sequence[str] | None = None
    sigma: Sequence[float] | None = None
    pace: int | None = None
    walkers: int | str | None = None
    walkers_dir: str | None = None
    height: float | None = None
    bias_factor: float | None = None
    bounds: Sequence[float] | None = None
    barrier: float | None = None
    range: Sequence[float] | None = None
    kappa: float | None = None
    windows: int | None = None
    steps: int | None = None
    wall_at: float | None = None
    wall_kappa: float | None = None
    first_step: int | None = None

    def __post_init__(self) -> None:
        if not set(self.kinds) <= set(KINDS):
            raise PcavarsError(f"expected biases among {listing(KINDS)}; found {listing(self.kinds)}")
        if len(set(self.kinds) - {"wall"}) > 1:
            raise PcavarsError(f"expected one bias, with or without the wall; found {listing(self.kinds)}")
        for name, kinds in _USED_BY.items():
            if getattr(self, name) is not None and not set(kinds) & set(self.kinds):
                raise PcavarsError(f"--{name.replace('_', '-')} goes with --bias {' or '.join(kinds)}")
        require_positive(**{name: getattr(self, name) for name in _POSITIVE})
        require_counts(pace=self.pace, windows=self.windows, steps=self.steps)
        if self.first_step is not None and not (isinstance(self.first_step, int | np.integer) and self.first_step >= 0):
            raise PcavarsError(f"the first step must be a whole number from 0, found {self.first_step!r}")
        require_counts(first_step=self.first_step or None)
        for sigma in self.sigma or ():
            require_positive(sigma=sigma)
        if self.bias_factor is not None and self.bias_factor <= 1:
            raise PcavarsError(f"the bias factor must exceed 1, found {self.bias_factor}")
        if self.range is not None and not (
            len(set(self.range)) == len(self.range) == 2 and np.isfinite(self.range).all()
        ):
            raise PcavarsError(f"expected a range between two different numbers, found {listing(self.range)}")
        self._check_walkers()

    @property
    def main(self) -> str:
        """The bias that is not the wall; empty if there is none."""
        return next((kind for kind in self.kinds if kind != "wall"), "")

    @property
    def thermal_energy(self) -> float:
        return BOLTZMANN * self.temperature

    def flags(self) -> str:
        """The flags of `pcavars plumed` that give these settings."""
        words = ["--bias", *self.kinds]
        for field in fields(self)[1:]:
            value = getattr(self, field.name)
            if value is not None and not (np.isscalar(value) and value == field.default):
                values = [
                    f"{entry:g}" if isinstance(entry, float) else str(entry) for entry in np.ravel(value).tolist()
                ]
                words += [f"--{field.name.replace('_', '-')}", ("," if field.name == "on" else " ").join(values)]
        return " ".join(words)

    def _check_walkers(self) -> None:
        if self.walkers is None and self.walkers_dir is not None:
            raise PcavarsError("--walkers-dir goes with --walkers")
        if self.walkers in (None, "mpi"):
            return
        if not isinstance(self.walkers, int | np.integer) or self.walkers < 2:
            raise PcavarsError(f"expected 2 or more walkers, or 'mpi'; found {self.walkers!r}")
        require_counts(walkers=self.walkers)
        if self.main in OPES:
            raise PcavarsError("OPES shares its bias through MPI only. Use --walkers mpi, or --bias metad")


@dataclass(frozen=True)
class Variables:
    """`labels` are the model's; `spreads` has those of them, and "residual", that training data describe."""

    labels: Sequence[str]
    spreads: Mapping[str, TrainingRange]

    def chosen(self, on: Sequence[str] | None, default: int, only_one: bool = False) -> list[str]:
        """The variables to bias: those asked for, or the first `default`."""
        chosen, known = list(on or self.labels[:default]), [*self.labels, "residual"]
        if not set(chosen) <= set(known) or len(set(chosen)) < len(chosen) or (only_one and len(chosen) > 1):
            amount = "one" if only_one else "one or more"
            raise PcavarsError(f"--on expects {amount} of {listing(known, 12)}; found {listing(chosen)}")
        return chosen

    def spread(self, label: str, flag: str) -> TrainingRange:
        """For a default that `flag` would replace."""
        if label not in self.spreads:
            raise PcavarsError(
                f"there is no training data of {label} to take a default from. Give {flag}, or pass the output of "
                "'pcavars project' as --training"
            )
        return self.spreads[label]

    def widths(self, labels: list[str], given: Sequence[float] | None, share: float) -> list[float]:
        """One for each label: as given, or this share of its spread inside a basin."""
        if given is None:
            return [share * self.spread(label, "--sigma").basin for label in labels]
        if len(given) not in (1, len(labels)):
            raise PcavarsError(f"expected one --sigma for each of {listing(labels)}, found {len(given)}")
        return list(given) * (len(labels) // len(given))

    def describe(self, script: Script, labels: list[str]) -> None:
        for label in labels:
            if spread := self.spreads.get(label):
                script.comment(
                    f"{label}: range {spread.low:.4g} to {spread.high:.4g}, spread inside a basin {spread.basin:.4g}."
                )
