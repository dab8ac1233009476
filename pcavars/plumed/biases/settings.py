"""What the user says about a bias."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from pcavars.support.errors import PcavarsError, listing, require_positive
from pcavars.support.limits import require_counts
from pcavars.support.units import BOLTZMANN

_HILLS = ("metad", "pbmetad")
OPES = ("opes", "opes-explore")
ADAPTIVE = (*_HILLS, *OPES)
KINDS = (*ADAPTIVE, "umbrella", "steer", "wall")
# For each setting, the biases that it belongs to.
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
    "start": ("steer",),
    "to": ("steer",),
    "wall_at": ("wall",),
    "wall_kappa": ("wall",),
}
_MUST_BE_POSITIVE = ("temperature", "height", "bias_factor", "barrier", "kappa", "wall_at", "wall_kappa")


@dataclass(frozen=True)
class BiasSettings:
    """The biases that the user asks for, with their settings. Each is named for its flag of `pcavars plumed`.

    Energies are in kJ/mol, and positions and widths in the variables' own units. None asks for the default.

    Attributes:
        kinds: The biases of `--bias`: at most one, with or without "wall".
        temperature: The temperature of the run, in K.
        on: The labels of the variables to bias.
        sigma: The width of the Gaussians: one for all variables, or one for each.
        pace: The steps from one Gaussian to the next.
        walkers: How many walkers share the bias through files, or "mpi".
        walkers_dir: The folder of the files that the walkers share.
        height: The first height of the hills.
        bias_factor: The bias factor of well-tempered metadynamics.
        bounds: The positions of the walls around the grid: low and high for each variable in turn.
        barrier: The highest barrier that OPES is to cross.
        range: The first and the last centre of the umbrella windows, or of steering.
        kappa: The force constant of the umbrella windows, or of steering.
        windows: The number of umbrella windows.
        steps: How many steps the steering takes.
        wall_at: The residual at which the wall begins.
        wall_kappa: The force constant of that wall.
        first_step: The engine's step at which the steering begins.
        start: The name of the structure of `--from`, at whose value the steering begins.
        to: The last centre of steering.
    """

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
    start: str | None = None
    to: float | None = None

    def __post_init__(self) -> None:
        self._check_kinds()
        self._check_numbers()
        self._check_walkers()

    @property
    def main(self) -> str:
        """The kind of the bias that is not the wall; empty if there is none."""
        return next((kind for kind in self.kinds if kind != "wall"), "")

    @property
    def label(self) -> str:
        """The label of the main bias in an input, or else that of the wall; without a prefix."""
        return (self.main or "wall").removesuffix("-explore")

    @property
    def thermal_energy(self) -> float:
        """kT at the run's temperature, in kJ/mol."""
        return BOLTZMANN * self.temperature

    def flags(self) -> str:
        """Return the flags of `pcavars plumed` that give these settings, leaving out those at their default."""
        words = ["--bias", *self.kinds]
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name == "kinds" or value is None:
                continue
            if np.isscalar(value) and value == field.default:
                continue
            separator = "," if field.name == "on" else " "
            entries = map(_as_word, np.ravel(value).tolist())
            words += [_flag_of(field.name), separator.join(entries)]
        return " ".join(words)

    def _check_kinds(self) -> None:
        """Raise if the biases are unknown or too many, or if a setting belongs to none of them."""
        if not set(self.kinds) <= set(KINDS):
            raise PcavarsError(f"expected biases among {listing(KINDS)}; found {listing(self.kinds)}")
        if len(set(self.kinds) - {"wall"}) > 1:
            raise PcavarsError(f"expected one bias, with or without the wall; found {listing(self.kinds)}")
        for name, users in _USED_BY.items():
            if getattr(self, name) is not None and set(users).isdisjoint(self.kinds):
                raise PcavarsError(f"{_flag_of(name)} goes with --bias {' or '.join(users)}")

    def _check_numbers(self) -> None:
        """Raise if a numeric setting lies outside the values that it can take."""
        require_positive(**{name: getattr(self, name) for name in _MUST_BE_POSITIVE})
        require_counts(pace=self.pace, windows=self.windows, steps=self.steps)
        if self.first_step is not None:
            if not isinstance(self.first_step, int | np.integer) or self.first_step < 0:
                raise PcavarsError(f"the first step must be a whole number from 0, found {self.first_step!r}")
            if self.first_step > 0:
                require_counts(first_step=self.first_step)
        for sigma in self.sigma or ():
            require_positive(sigma=sigma)
        if self.bias_factor is not None and self.bias_factor <= 1:
            raise PcavarsError(f"the bias factor must exceed 1, found {self.bias_factor}")
        if self.range is not None:
            has_two_different_ends = len(set(self.range)) == len(self.range) == 2
            if not has_two_different_ends or not np.isfinite(self.range).all():
                raise PcavarsError(f"expected a range between two different numbers, found {listing(self.range)}")
            if self.start is not None or self.to is not None:
                raise PcavarsError("--range gives both ends of the pull. Use either that, or --from and --to")
        if self.to is not None and not np.isfinite(self.to):
            raise PcavarsError(f"--to expects a finite number, found {self.to}")

    def _check_walkers(self) -> None:
        """Raise if the settings for walkers are incomplete, or do not suit the bias."""
        if self.walkers is None and self.walkers_dir is not None:
            raise PcavarsError("--walkers-dir goes with --walkers")
        if self.walkers in (None, "mpi"):
            return
        if not isinstance(self.walkers, int | np.integer) or self.walkers < 2:
            raise PcavarsError(f"expected 2 or more walkers, or 'mpi'; found {self.walkers!r}")
        require_counts(walkers=self.walkers)
        if self.main in OPES:
            raise PcavarsError("OPES shares its bias through MPI only. Use --walkers mpi, or --bias metad")


def _flag_of(name: str) -> str:
    """Return the command-line flag of a setting, such as --wall-at for wall_at."""
    if name == "start":  # "from" is a keyword of Python
        return "--from"
    return f"--{name.replace('_', '-')}"


def _as_word(value: object) -> str:
    """Write one value of a setting as it would be typed on the command line."""
    if isinstance(value, float):
        return f"{value:g}"
    return str(value)
