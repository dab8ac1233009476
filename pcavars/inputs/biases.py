"""The lines of each bias, with defaults from the training projections."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np

from pcavars.inputs.script import Script
from pcavars.inputs.training import Spread
from pcavars.support.errors import PcavarsError, listing, require_positive
from pcavars.support.units import BOLTZMANN

_MOST_GRID_POINTS = 4_000_000
_USED_BY = {
    "on": ("metad", "opes", "umbrella", "steer"),
    "sigma": ("metad", "opes"),
    "pace": ("metad", "opes"),
    "height": ("metad",),
    "bias_factor": ("metad",),
    "barrier": ("opes",),
    "range": ("umbrella", "steer"),
    "kappa": ("umbrella", "steer"),
    "windows": ("umbrella",),
    "steps": ("steer",),
    "wall_at": ("wall",),
    "wall_kappa": ("wall",),
}


@dataclass(frozen=True)
class BiasSettings:
    """Energies in kJ/mol, the rest in the variables' own units. None asks for the default."""

    kinds: Sequence[str] = ()
    temperature: float = 300.0
    on: Sequence[str] | None = None
    sigma: Sequence[float] | None = None
    pace: int | None = None
    height: float | None = None
    bias_factor: float | None = None
    barrier: float | None = None
    range: Sequence[float] | None = None
    kappa: float | None = None
    windows: int | None = None
    steps: int | None = None
    wall_at: float | None = None
    wall_kappa: float | None = None

    def __post_init__(self) -> None:
        if len(set(self.kinds) - {"wall"}) > 1:
            raise PcavarsError(f"expected one bias, with or without the wall; found {listing(self.kinds)}")
        for name, kinds in _USED_BY.items():
            if getattr(self, name) is not None and not set(kinds) & set(self.kinds):
                raise PcavarsError(f"--{name.replace('_', '-')} goes with --bias {' or '.join(kinds)}")
        scalars = {
            f.name: getattr(self, f.name) for f in fields(self) if f.name not in ("kinds", "on", "sigma", "range")
        }
        require_positive(**scalars)
        for sigma in self.sigma or ():
            require_positive(sigma=sigma)
        if self.bias_factor is not None and self.bias_factor <= 1:
            raise PcavarsError(f"the bias factor must exceed 1, found {self.bias_factor}")
        if self.range is not None and not (np.isfinite(self.range).all() and self.range[0] != self.range[1]):
            raise PcavarsError(f"expected a range between two different numbers, found {listing(self.range)}")


@dataclass(frozen=True)
class Biaser:
    """`labels` are the model's; `spreads` has those of them, and "residual", that training data describe."""

    settings: BiasSettings
    labels: Sequence[str]
    spreads: Mapping[str, Spread]

    @property
    def thermal_energy(self) -> float:
        return BOLTZMANN * self.settings.temperature

    @property
    def window_count(self) -> int:
        """Windows about two standard deviations of a basin apart, so that neighbours overlap."""
        if self.settings.windows is not None:
            return self.settings.windows
        (label,) = self._biased(1)
        start, end = self._range(label)
        return int(np.clip(np.ceil(abs(end - start) / (2 * self._spread(label, "--windows").basin)) + 1, 5, 48))

    def add(self, script: Script, window: int = 0) -> list[str]:
        """Add the biases, and return the values worth printing."""
        printed: list[str] = []
        for kind in dict.fromkeys(self.settings.kinds):
            printed += self._umbrella(script, window) if kind == "umbrella" else getattr(self, f"_{kind}")(script)
        return printed

    def _metad(self, script: Script) -> list[str]:
        settings, labels = self.settings, self._biased(None)
        script.comment("Well-tempered metadynamics. By default SIGMA is half the spread inside a basin.")
        sigmas = self._sigmas(script, labels, 0.5)
        words = [f"METAD {_arguments(script, labels)} SIGMA={_short(sigmas)}"]
        words += [f"HEIGHT={settings.height or self.thermal_energy / 2:.4g} PACE={settings.pace or 500}"]
        words += [f"BIASFACTOR={settings.bias_factor or 10:g} TEMP={settings.temperature:g} FILE={script.prefix}HILLS"]
        if all(label in self.spreads for label in labels):
            spreads = [self.spreads[label] for label in labels]
            margins = np.array([max(1.5 * (s.high - s.low), 20 * s.basin) for s in spreads])
            lows, highs = np.array([s.low for s in spreads]) - margins, np.array([s.high for s in spreads]) + margins
            bins = np.ceil(2.5 * (highs - lows) / sigmas)
            if len(labels) <= 3 and bins.prod() <= _MOST_GRID_POINTS:
                script.comment("The grid reaches well beyond the training range, since PLUMED stops at its edge.")
                words += [
                    f"GRID_MIN={_short(lows)} GRID_MAX={_short(highs)} GRID_BIN={','.join(map(str, bins.astype(int)))}"
                ]
                label = script.action("metad", " ".join([*words, "CALC_RCT RCT_USTRIDE=10"]))
                return [f"{label}.bias", f"{label}.rbias"]
        return [script.action("metad", " ".join(words)) + ".bias"]

    def _opes(self, script: Script) -> list[str]:
        settings, labels = self.settings, self._biased(None)
        script.modules.append("opes")
        script.comment(
            "OPES. BARRIER is the highest barrier to cross, in kJ/mol. By default SIGMA is the spread inside a basin."
        )
        text = f"OPES_METAD {_arguments(script, labels)} SIGMA={_short(self._sigmas(script, labels, 1.0))}"
        text += f" BARRIER={settings.barrier or 50:g} PACE={settings.pace or 500} TEMP={settings.temperature:g}"
        states = (
            f"FILE={script.prefix}KERNELS STATE_WFILE={script.prefix}STATE STATE_WSTRIDE={100 * (settings.pace or 500)}"
        )
        return [script.action("opes", f"{text} {states}") + ".bias"]

    def _umbrella(self, script: Script, window: int) -> list[str]:
        (label,), count = self._biased(1), self.window_count
        start, end = self._range(label)
        spacing = abs(end - start) / max(count - 1, 1)
        centre = np.linspace(start, end, count)[window] if count > 1 else (start + end) / 2
        kappa = self.settings.kappa or self.thermal_energy / (spacing / 2) ** 2
        script.comment(
            f"Umbrella window {window} of 0 to {count - 1}, from {start:.4g} to {end:.4g}. By default KAPPA gives a "
            f"thermal width of half the spacing, at {self.settings.temperature:g} K."
        )
        self._describe(script, [label])
        return [
            script.action("umbrella", f"RESTRAINT {_arguments(script, [label])} AT={centre:.6g} KAPPA={kappa:.6g}")
            + ".bias"
        ]

    def _steer(self, script: Script) -> list[str]:
        (label,), steps = self._biased(1), self.settings.steps or 500_000
        start, end = self._range(label)
        if self.settings.range is None:
            spread = self.spreads[label]
            start, end = spread.start, max(start, end, key=lambda edge: abs(edge - spread.start))
        kappa = self.settings.kappa or self.thermal_energy / (self._spread(label, "--kappa").basin / 2) ** 2
        script.comment(
            "Steering, by default from the first training frame to the far end of the range, with a KAPPA whose "
            "thermal width is half the spread inside a basin."
        )
        self._describe(script, [label])
        text = f"STEP0=0 AT0={start:.6g} KAPPA0={kappa:.6g} STEP1={steps} AT1={end:.6g} KAPPA1={kappa:.6g}"
        action = script.action("steer", f"MOVINGRESTRAINT {_arguments(script, [label])} {text}")
        return [f"{action}.bias", f"{action}.work"]

    def _wall(self, script: Script) -> list[str]:
        settings = self.settings
        at = settings.wall_at or self._spread("residual", "--wall-at").high
        width = self.spreads["residual"].basin if "residual" in self.spreads else at / 10
        kappa = settings.wall_kappa or self.thermal_energy / width**2
        script.comment(
            "A wall that keeps the run near the subspace. By default it starts at the largest residual of the "
            "training data, and rises by kT over one spread."
        )
        self._describe(script, ["residual"])
        return [
            script.action("wall", f"UPPER_WALLS {_arguments(script, ['residual'])} AT={at:.6g} KAPPA={kappa:.6g}")
            + ".bias"
        ]

    def _biased(self, most: int | None) -> list[str]:
        chosen = list(self.settings.on or self.labels[: most or 2])
        if (
            not set(chosen) <= {*self.labels, "residual"}
            or len(set(chosen)) < len(chosen)
            or len(chosen) > (most or len(chosen))
        ):
            amount = "one" if most else "one or more"
            raise PcavarsError(
                f"--on expects {amount} of {listing([*self.labels, 'residual'], 12)}; found {listing(chosen)}"
            )
        return chosen

    def _spread(self, label: str, flag: str) -> Spread:
        if label not in self.spreads:
            raise PcavarsError(
                f"there is no spread of {label} to take a default from. Give {flag}, or pass the output of "
                "'pcavars project' as --training"
            )
        return self.spreads[label]

    def _range(self, label: str) -> Sequence[float]:
        return self.settings.range or self._spread(label, "--range")[:2]

    def _sigmas(self, script: Script, labels: list[str], share: float) -> list[float]:
        self._describe(script, labels)
        given = self.settings.sigma
        if given is not None and len(given) not in (1, len(labels)):
            raise PcavarsError(f"expected one --sigma for each of {listing(labels)}, found {len(given)}")
        if given is not None:
            return list(given) * (len(labels) // len(given))
        return [share * self._spread(label, "--sigma").basin for label in labels]

    def _describe(self, script: Script, labels: list[str]) -> None:
        for label in labels:
            if spread := self.spreads.get(label):
                script.comment(
                    f"{label}: range {spread.low:.4g} to {spread.high:.4g}, spread inside a basin {spread.basin:.4g}."
                )


def _arguments(script: Script, labels: Sequence[str]) -> str:
    return "ARG=" + ",".join(script.prefix + label for label in labels)


def _short(values: Iterable[float]) -> str:
    return ",".join(f"{value:.4g}" for value in values)
