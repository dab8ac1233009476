"""The lines of the biases that grow during a run: metadynamics, its parallel form, and OPES.

Each function adds its lines, and returns the values worth printing.
"""

from functools import partial

import numpy as np

from pcavars.io.formats.language.script import Script, path_word, short_numbers
from pcavars.plumed.biases.grid import MOST_POINTS, BiasGrid, parse_bounds, plan_grid
from pcavars.plumed.biases.lines import Gaussians, Tempering, grid_words, metad_line, opes_line, pbmetad_line
from pcavars.plumed.biases.settings import BiasSettings, Variables
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing, warn

_PACE, _BIAS_FACTOR, _BARRIER = 500, 10.0, 50.0
# A well-tempered run climbs a wall as if kT were times the bias factor. At the edge the wall is this many of those.
_WALL_HEIGHT = 40


def add_metad(script: Script, settings: BiasSettings, variables: Variables, walker: int) -> list[str]:
    labels = variables.chosen(settings.on, 2)
    script.comment("Well-tempered metadynamics. By default SIGMA is half the spread inside a basin.")
    variables.describe(script, labels)
    sigmas = variables.widths(labels, settings.sigma, 0.5)
    bounds = _bounds(settings, variables, labels)
    grid = plan_grid(sigmas, list(map(variables.spreads.get, labels)), bounds, may_widen=settings.sigma is None)
    hills = _gaussians(settings, labels, sigmas if grid is None else grid.sigmas)
    write_line = partial(metad_line, script, hills, _tempering(script, settings), f"{script.prefix}HILLS")
    walker_words = _walker_words(settings, walker)
    if grid is None:
        warn(
            f"no grid of up to {MOST_POINTS:,} points suits {listing(labels)}, so each hill will slow the run and "
            "PLUMED prints no rbias to reweight with. Use --bias pbmetad or opes, fewer CVs, or a larger --sigma"
        )
        walls = [] if bounds is None else _add_walls(script, settings, labels, _walls_only(sigmas, bounds))
        return [script.action("metad", write_line(walker_words)) + ".bias", *walls]
    if grid.sigmas[0] > sigmas[0]:
        script.comment(f"Here it is {grid.sigmas[0] / sigmas[0]:.2f} times that, so that the grid stays affordable.")
    label = script.action("metad", write_line([*walker_words, _grid_words(grid)], rct_stride=10))
    return [f"{label}.bias", f"{label}.rbias", *_add_walls(script, settings, labels, grid)]


def add_pbmetad(script: Script, settings: BiasSettings, variables: Variables, walker: int) -> list[str]:
    labels = variables.chosen(settings.on, len(variables.labels))
    script.comment(
        "Parallel-bias metadynamics, with one set of hills for each variable. By default SIGMA is half the spread "
        "inside a basin."
    )
    variables.describe(script, labels)
    sigmas = variables.widths(labels, settings.sigma, 0.5)
    bounds = _bounds(settings, variables, labels)
    grid = _separate_grids(labels, sigmas, variables, bounds)
    more = [*_walker_words(settings, walker), _grid_words(grid)]
    line = pbmetad_line(script, _gaussians(settings, labels, sigmas), _tempering(script, settings), more)
    return [script.action("pbmetad", line) + ".bias", *_add_walls(script, settings, labels, grid)]


def add_opes(script: Script, settings: BiasSettings, variables: Variables) -> list[str]:
    labels = variables.chosen(settings.on, 2)
    script.needs.append("the module opes")
    script.comment("OPES. BARRIER is the highest barrier to cross. By default SIGMA is the spread inside a basin.")
    variables.describe(script, labels)
    script.comment("A further run goes on from KERNELS, which only grows: a kill can leave STATE half written.")
    if explores := settings.main == "opes-explore":
        script.comment("This variant finds new states sooner, but its bias keeps changing, so reweighting is noisier.")
    kernels = _gaussians(settings, labels, variables.widths(labels, settings.sigma, 1))
    place = script.prefix if settings.walkers_dir is None else f"{path_word(settings.walkers_dir)}/{script.prefix}"
    more = [f"STATE_WFILE={place}STATE STATE_WSTRIDE={kernels.pace}"]
    if settings.walkers:
        more.append("WALKERS_MPI")
    barrier = script.energy(settings.barrier or _BARRIER)
    label = script.action("opes", opes_line(script, kernels, barrier, f"{place}KERNELS", more, explores))
    return [f"{label}.bias", *([f"{label}.zed"] if settings.walkers else [])]  # by which walkers know each other


def _bounds(settings: BiasSettings, variables: Variables, labels: list[str]) -> Floats | None:
    if settings.bounds is None:
        return None
    bounds = parse_bounds(settings.bounds, labels)
    for label, (low, high) in zip(labels, bounds, strict=True):
        if (spread := variables.spreads.get(label)) and (spread.high < low or high < spread.low):
            warn(
                f"all training frames lie outside the bounds of {label}, at {spread.low:.4g} to {spread.high:.4g}. "
                "A run that starts from one of them meets a very steep wall"
            )
    return bounds


def _separate_grids(labels: list[str], sigmas: list[float], variables: Variables, bounds: Floats | None) -> BiasGrid:
    """A grid of its own for each variable, side by side."""
    grids = []
    for n, (label, sigma) in enumerate(zip(labels, sigmas, strict=True)):
        grid = plan_grid([sigma], [variables.spreads.get(label)], None if bounds is None else bounds[[n]], False)
        if grid is None:
            raise PcavarsError(
                f"a width of {sigma:g} needs over {MOST_POINTS:,} grid points for {label}. Raise --sigma"
            )
        grids.append(grid)
    return BiasGrid._make(np.concatenate(field) for field in zip(*grids, strict=True))


def _walls_only(sigmas: list[float], bounds: Floats) -> BiasGrid:
    """For walls that the user asked for, as stiff as they would be on a grid."""
    return BiasGrid(
        np.array(sigmas), bounds[:, 0], bounds[:, 1], 20 * np.array(sigmas), bounds, np.zeros(len(sigmas), int)
    )


def _gaussians(settings: BiasSettings, labels: list[str], sigmas: list[float] | Floats) -> Gaussians:
    return Gaussians(labels, sigmas, settings.pace or _PACE, settings.temperature)


def _tempering(script: Script, settings: BiasSettings) -> Tempering:
    return Tempering(
        script.energy(settings.height or settings.thermal_energy / 2), settings.bias_factor or _BIAS_FACTOR
    )


def _grid_words(grid: BiasGrid) -> str:
    return grid_words(grid.edges, grid.bins.tolist())


def _walker_words(settings: BiasSettings, walker: int) -> list[str]:
    folder = [] if settings.walkers_dir is None else [f"WALKERS_DIR={path_word(settings.walkers_dir)}"]
    if settings.walkers == "mpi":
        return ["WALKERS_MPI", *folder]
    if settings.walkers is None:
        return []
    identity = f"WALKERS_N={settings.walkers} WALKERS_ID={walker} WALKERS_RSTRIDE={settings.pace or _PACE}"
    return [identity, *(folder or ["WALKERS_DIR=."])]


def _add_walls(script: Script, settings: BiasSettings, labels: list[str], grid: BiasGrid) -> list[str]:
    script.comment("Walls keep the run on the grid, since PLUMED stops at its edge. --bounds moves them.")
    height = script.energy(_WALL_HEIGHT * (settings.bias_factor or _BIAS_FACTOR) * settings.thermal_energy)
    kappas = short_numbers(height / grid.gaps**2)
    sides = (("grid_low", "LOWER_WALLS", grid.lower), ("grid_high", "UPPER_WALLS", grid.upper))
    return [
        script.action(name, f"{action} {script.arguments(labels)} AT={short_numbers(at)} KAPPA={kappas}") + ".bias"
        for name, action, at in sides
    ]
