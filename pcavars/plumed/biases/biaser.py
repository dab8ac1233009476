"""The biases of one input: choosing their lines, and those of umbrella windows and of the wall."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pcavars.io.formats.language.script import Script
from pcavars.plumed.biases.adaptive import add_metad, add_opes, add_pbmetad
from pcavars.plumed.biases.settings import BiasSettings, Variables
from pcavars.plumed.biases.steering import add_steering


@dataclass(frozen=True)
class Biaser:
    settings: BiasSettings
    variables: Variables

    @property
    def members(self) -> int:
        """How many numbered inputs there are, as windows or as walkers that share files; 0 for a single input."""
        if self.settings.main == "umbrella":
            return self._window_count()
        return 0 if self.settings.walkers in (None, "mpi") else int(self.settings.walkers or 0)

    def add(self, script: Script, member: int, continued: Path | None) -> list[str]:
        """Add the biases, and return the values worth printing. `continued` is the COLVAR of a run to go on from."""
        settings, variables = self.settings, self.variables
        adders = {
            "metad": lambda: add_metad(script, settings, variables, member),
            "pbmetad": lambda: add_pbmetad(script, settings, variables, member),
            "opes": lambda: add_opes(script, settings, variables),
            "opes-explore": lambda: add_opes(script, settings, variables),
            "steer": lambda: add_steering(script, settings, variables, continued),
            "umbrella": lambda: self._add_window(script, member),
            "wall": lambda: self._add_wall(script),
        }
        return [value for kind in dict.fromkeys(settings.kinds) for value in adders[kind]()]

    def _umbrella_range(self) -> tuple[str, float, float]:
        (label,) = self.variables.chosen(self.settings.on, 1, only_one=True)
        start, end = self.settings.range or self.variables.spread(label, "--range")[:2]
        return label, start, end

    def _window_count(self) -> int:
        """Windows about two standard deviations of a basin apart, so that neighbours overlap."""
        if self.settings.windows is not None:
            return self.settings.windows
        label, start, end = self._umbrella_range()
        spacing = 2 * self.variables.spread(label, "--windows").basin
        return int(np.clip(np.ceil(abs(end - start) / spacing) + 1, 5, 48))

    def _add_window(self, script: Script, window: int) -> list[str]:
        (label, start, end), count = self._umbrella_range(), self._window_count()
        spacing = abs(end - start) / max(count - 1, 1)
        centre = np.linspace(start, end, count)[window] if count > 1 else (start + end) / 2
        kappa = script.energy(self.settings.kappa or self.settings.thermal_energy / (spacing / 2) ** 2)
        script.comment(
            f"Umbrella window {window} of 0 to {count - 1}, from {start:.4g} to {end:.4g}. By default KAPPA gives a "
            f"thermal width of half the spacing, at {self.settings.temperature:g} K."
        )
        self.variables.describe(script, [label])
        restraint = f"RESTRAINT {script.arguments([label])} AT={centre:.6g} KAPPA={kappa:.6g}"
        return [script.action("umbrella", restraint) + ".bias"]

    def _add_wall(self, script: Script) -> list[str]:
        settings, spreads = self.settings, self.variables.spreads
        at = settings.wall_at or self.variables.spread("residual", "--wall-at").high
        width = spreads["residual"].basin if "residual" in spreads else at / 10
        kappa = script.energy(settings.wall_kappa or settings.thermal_energy / width**2)
        script.comment(
            "A wall that keeps the run near the subspace. By default it starts at the largest residual of the "
            "training data, and rises by kT over one spread."
        )
        self.variables.describe(script, ["residual"])
        wall = f"UPPER_WALLS {script.arguments(['residual'])} AT={at:.6g} KAPPA={kappa:.6g}"
        return [script.action("wall", wall) + ".bias"]
