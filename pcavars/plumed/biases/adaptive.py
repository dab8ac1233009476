"""The lines of the biases that grow during a run: metadynamics, its parallel form, and OPES."""

import numpy as np

from pcavars.io.formats.language.script import Script, path_word, short_numbers
from pcavars.plumed.biases.grid import MOST_POINTS, BiasGrid, parse_bounds, plan_grid, walls_without_grid
from pcavars.plumed.biases.lines import Gaussians, Tempering, grid_words, metad_line, opes_line, pbmetad_line
from pcavars.plumed.biases.settings import BiasSettings
from pcavars.plumed.biases.variables import BiasableVariables
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing, warn

_DEFAULT_PACE = 500  # steps
_DEFAULT_BIAS_FACTOR = 10.0
_DEFAULT_BARRIER = 50.0  # kJ/mol
_HILLS_PER_RCT_UPDATE = 10
# A well-tempered run climbs a wall as if kT were times the bias factor. At the edge the wall is this many of those.
_WALL_HEIGHT = 40


def biased_labels(settings: BiasSettings, variables: BiasableVariables) -> list[str]:
    """Return the labels that `--on` names: by default all scores for parallel-bias metadynamics, and else two."""
    default_count = len(variables.labels) if settings.main == "pbmetad" else 2
    return variables.choose(settings.on, default_count)


def add_metad(script: Script, settings: BiasSettings, variables: BiasableVariables, walker: int) -> list[str]:
    """Add well-tempered metadynamics to `script`, on a grid with walls if one is affordable.

    `walker` is the number of this input among the walkers that share their hills, from 0.

    Returns:
        The labels of the values worth printing.
    """
    labels = biased_labels(settings, variables)
    script.comment("Well-tempered metadynamics. By default SIGMA is half the spread inside a basin.")
    variables.describe(script, labels)
    sigmas = variables.widths(labels, settings.sigma, share=0.5)
    bounds = _user_bounds(settings, variables, labels)
    spreads = [variables.spreads.get(label) for label in labels]
    grid = plan_grid(sigmas, spreads, bounds, may_widen=settings.sigma is None)
    tempering = _tempering(script, settings)
    file = f"{script.prefix}HILLS"
    walker_words = _walker_words(settings, walker)

    if grid is None:
        warn(
            f"no grid of up to {MOST_POINTS:,} points suits {listing(labels)}, so each hill will slow the run and "
            "PLUMED prints no rbias to reweight with. Use --bias pbmetad or opes, fewer CVs, or a larger --sigma"
        )
        wall_biases = []
        if bounds is not None:
            wall_biases = _add_walls(script, settings, labels, walls_without_grid(sigmas, bounds))
        line = metad_line(script, _gaussians(settings, labels, sigmas), tempering, file, walker_words)
        metad = script.action("metad", line)
        return [f"{metad}.bias", *wall_biases]

    if grid.sigmas[0] > sigmas[0]:
        script.comment(f"Here it is {grid.sigmas[0] / sigmas[0]:.2f} times that, so that the grid stays affordable.")
    hills = _gaussians(settings, labels, grid.sigmas)
    more_words = [*walker_words, grid_words(grid.edges, grid.bins.tolist())]
    metad = script.action("metad", metad_line(script, hills, tempering, file, more_words, _HILLS_PER_RCT_UPDATE))
    wall_biases = _add_walls(script, settings, labels, grid)
    return [f"{metad}.bias", f"{metad}.rbias", *wall_biases]


def add_pbmetad(script: Script, settings: BiasSettings, variables: BiasableVariables, walker: int) -> list[str]:
    """Add parallel-bias metadynamics to `script`, with a grid and walls for each variable.

    `walker` is the number of this input among the walkers that share their hills, from 0.

    Returns:
        The labels of the values worth printing.
    """
    labels = biased_labels(settings, variables)
    script.comment(
        "Parallel-bias metadynamics, with one set of hills for each variable. By default SIGMA is half the spread "
        "inside a basin."
    )
    variables.describe(script, labels)
    sigmas = variables.widths(labels, settings.sigma, share=0.5)
    bounds = _user_bounds(settings, variables, labels)
    grid = _separate_grids(labels, sigmas, variables, bounds)
    more_words = [*_walker_words(settings, walker), grid_words(grid.edges, grid.bins.tolist())]
    line = pbmetad_line(script, _gaussians(settings, labels, sigmas), _tempering(script, settings), more_words)
    pbmetad = script.action("pbmetad", line)
    wall_biases = _add_walls(script, settings, labels, grid)
    return [f"{pbmetad}.bias", *wall_biases]


def add_opes(script: Script, settings: BiasSettings, variables: BiasableVariables) -> list[str]:
    """Add OPES_METAD or its exploring variant to `script`, and return the labels of the values worth printing."""
    labels = biased_labels(settings, variables)
    script.needs.append("the module opes")
    script.comment("OPES. BARRIER is the highest barrier to cross. By default SIGMA is the spread inside a basin.")
    variables.describe(script, labels)
    script.comment("A further run goes on from KERNELS, which only grows: a kill can leave STATE half written.")
    explores = settings.main == "opes-explore"
    if explores:
        script.comment("This variant finds new states sooner, but its bias keeps changing, so reweighting is noisier.")
    kernels = _gaussians(settings, labels, variables.widths(labels, settings.sigma, share=1))
    path_start = script.prefix
    if settings.walkers_dir is not None:
        path_start = f"{path_word(settings.walkers_dir)}/{script.prefix}"
    more_words = [f"STATE_WFILE={path_start}STATE STATE_WSTRIDE={kernels.pace}"]
    if settings.walkers:
        more_words.append("WALKERS_MPI")
    barrier = script.energy(settings.barrier or _DEFAULT_BARRIER)
    opes = script.action("opes", opes_line(script, kernels, barrier, f"{path_start}KERNELS", more_words, explores))
    printed = [f"{opes}.bias"]
    if settings.walkers:
        printed.append(f"{opes}.zed")  # by which walkers know each other
    return printed


def _user_bounds(settings: BiasSettings, variables: BiasableVariables, labels: list[str]) -> Floats | None:
    """Return the `--bounds` of the n `labels` as (n, 2), or None. Warn of any that shut out all training frames."""
    if settings.bounds is None:
        return None
    bounds = parse_bounds(settings.bounds, labels)
    for label, (low, high) in zip(labels, bounds, strict=True):
        spread = variables.spreads.get(label)
        if spread is not None and (spread.high < low or high < spread.low):
            warn(
                f"all training frames lie outside the bounds of {label}, at {spread.low:.4g} to {spread.high:.4g}. "
                "A run that starts from one of them meets a very steep wall"
            )
    return bounds


def _separate_grids(
    labels: list[str], sigmas: list[float], variables: BiasableVariables, bounds: Floats | None
) -> BiasGrid:
    """Plan a one-dimensional grid for each of the n `labels`, and return them side by side, as PBMETAD takes them.

    `sigmas` are the widths of the hills, and `bounds` (n, 2) the user's positions of the walls, if any.
    """
    grids = []
    for row, (label, sigma) in enumerate(zip(labels, sigmas, strict=True)):
        its_bounds = None if bounds is None else bounds[[row]]
        grid = plan_grid([sigma], [variables.spreads.get(label)], its_bounds, may_widen=False)
        if grid is None:
            raise PcavarsError(
                f"a width of {sigma:g} needs over {MOST_POINTS:,} grid points for {label}. Raise --sigma"
            )
        grids.append(grid)
    return BiasGrid._make(np.concatenate(field) for field in zip(*grids, strict=True))


def _gaussians(settings: BiasSettings, labels: list[str], sigmas: list[float] | Floats) -> Gaussians:
    """Return Gaussians of the widths `sigmas` on these variables, at the user's pace or the default one."""
    return Gaussians(labels, sigmas, settings.pace or _DEFAULT_PACE, settings.temperature)


def _tempering(script: Script, settings: BiasSettings) -> Tempering:
    """Return the hills' first height, in the unit of `script` and by default half of kT, and their bias factor."""
    height = settings.height or settings.thermal_energy / 2
    return Tempering(script.energy(height), settings.bias_factor or _DEFAULT_BIAS_FACTOR)


def _walker_words(settings: BiasSettings, walker: int) -> list[str]:
    """Return the keywords by which walker number `walker` shares its hills; none for a run without walkers."""
    if settings.walkers is None:
        return []
    if settings.walkers == "mpi":
        words = ["WALKERS_MPI"]
    else:
        words = [f"WALKERS_N={settings.walkers} WALKERS_ID={walker} WALKERS_RSTRIDE={settings.pace or _DEFAULT_PACE}"]
    if settings.walkers_dir is not None:
        words.append(f"WALKERS_DIR={path_word(settings.walkers_dir)}")
    elif settings.walkers != "mpi":
        words.append("WALKERS_DIR=.")
    return words


def _add_walls(script: Script, settings: BiasSettings, labels: list[str], grid: BiasGrid) -> list[str]:
    """Add the lower and the upper walls that keep these variables on `grid`, and return their energies' labels."""
    script.comment("Walls keep the run on the grid, since PLUMED stops at its edge. --bounds moves them.")
    bias_factor = settings.bias_factor or _DEFAULT_BIAS_FACTOR
    energy_at_edge = script.energy(_WALL_HEIGHT * bias_factor * settings.thermal_energy)
    kappas = short_numbers(energy_at_edge / grid.gaps**2)
    arguments = script.arguments(labels)
    lower = script.action("grid_low", f"LOWER_WALLS {arguments} AT={short_numbers(grid.lower)} KAPPA={kappas}")
    upper = script.action("grid_high", f"UPPER_WALLS {arguments} AT={short_numbers(grid.upper)} KAPPA={kappas}")
    return [f"{lower}.bias", f"{upper}.bias"]
