"""The lines of the static biases: umbrella windows, and the wall on the residual."""

import numpy as np

from pcavars.io.formats.language.script import Script
from pcavars.plumed.biases.settings import BiasSettings
from pcavars.plumed.biases.variables import BiasableVariables

# The limits of the default number of windows.
_FEWEST_WINDOWS = 5
_MOST_WINDOWS = 48


def window_count(settings: BiasSettings, variables: BiasableVariables) -> int:
    """Return the number of umbrella windows.

    By default they lie about two standard deviations of a basin apart, so that neighbours overlap.
    """
    if settings.windows is not None:
        return settings.windows
    label, start, end = _umbrella_range(settings, variables)
    spacing = 2 * variables.spread(label, "--windows").basin
    count = np.ceil(abs(end - start) / spacing) + 1
    return int(np.clip(count, _FEWEST_WINDOWS, _MOST_WINDOWS))


def add_window(script: Script, settings: BiasSettings, variables: BiasableVariables, window: int) -> list[str]:
    """Add the harmonic restraint of the umbrella window with this number, from 0, and return its energy's label."""
    label, start, end = _umbrella_range(settings, variables)
    count = window_count(settings, variables)
    if count > 1:
        spacing = abs(end - start) / (count - 1)
        centre = np.linspace(start, end, count)[window]
    else:
        spacing = abs(end - start)
        centre = (start + end) / 2
    kappa = script.energy(settings.kappa or settings.thermal_energy / (spacing / 2) ** 2)
    script.comment(
        f"Umbrella window {window} of 0 to {count - 1}, from {start:.4g} to {end:.4g}. By default KAPPA gives a "
        f"thermal width of half the spacing, at {settings.temperature:g} K."
    )
    variables.describe(script, [label])
    umbrella = script.action("umbrella", f"RESTRAINT {script.arguments([label])} AT={centre:.6g} KAPPA={kappa:.6g}")
    return [f"{umbrella}.bias"]


def add_residual_wall(script: Script, settings: BiasSettings, variables: BiasableVariables) -> list[str]:
    """Add an upper wall on the residual, which keeps a run near the CV's subspace, and return its energy's label."""
    position = settings.wall_at or variables.spread("residual", "--wall-at").high
    if "residual" in variables.spreads:
        width = variables.spreads["residual"].basin
    else:
        width = position / 10
    kappa = script.energy(settings.wall_kappa or settings.thermal_energy / width**2)
    script.comment(
        "A wall that keeps the run near the subspace. By default it starts at the largest residual of the "
        "training data, and rises by kT over one spread."
    )
    variables.describe(script, ["residual"])
    wall = script.action("wall", f"UPPER_WALLS {script.arguments(['residual'])} AT={position:.6g} KAPPA={kappa:.6g}")
    return [f"{wall}.bias"]


def _umbrella_range(settings: BiasSettings, variables: BiasableVariables) -> tuple[str, float, float]:
    """Return the label of the restrained variable, and the ends of the range that its windows cover."""
    label = variables.choose_one(settings.on)
    if settings.range:
        start, end = settings.range
        return label, start, end
    spread = variables.spread(label, "--range")
    return label, spread.low, spread.high
