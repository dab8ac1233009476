"""The fallback for a table that comes with no input and no log: the lines that its columns imply.

All guessing is here, and each guess is an assumption that the result lists.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import combinations
from pathlib import Path

import numpy as np

from pcavars.energy.biases.anchors import own_files
from pcavars.energy.biases.kind import Bias
from pcavars.energy.biases.metadynamics import Metadynamics
from pcavars.energy.hills.deposits import read_deposit
from pcavars.energy.records.columns import OPES_COMPONENTS, bias_components, energy_columns, variable_columns
from pcavars.energy.records.description import is_file
from pcavars.energy.records.potentials import Frames
from pcavars.energy.records.scene import Scene
from pcavars.geometry.circular import middle, nearest
from pcavars.io.formats.language.action import Action
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.timeline import stretches
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing

_SAMPLE = 2000
_EXACT = 2e-3  # the misfit that rounding in the file explains, as a share of the bias's spread
_PULL_ROWS, _FEWEST_TOUCHING = 60, 6
_BY_TRACE = {"_biasforce": "DRR", "_coupling": "EDS", "_fict": "EXTENDED_LAGRANGIAN"}


def infer_actions(scene: Scene, groups: Mapping[str, Mapping[str, str]], known: Sequence[Action]) -> list[Action]:
    """For these bias columns, by label and component; and for hills and kernels that no `known` action explains."""
    found: list[Action] = []
    undecided = {}
    for label, components in _each_once(scene, groups).items():
        if action := _by_columns(scene, label, components) or _by_hills(scene, label, components, [*known, *found]):
            found.append(action)
        else:
            undecided[label] = components
    for label, components in undecided.items():
        found.append(_unexplained(scene, label, components, [*known, *found]))
    for line, files in _spare_hills(scene, [*known, *found]):
        if not any(set(files) & set(action.files) for action in found):
            names = listing(path.name for path in files)
            why = f"acted without being printed, since the hills of {names} lie on its rows"
            found.append(_action(scene, "", {}, line, why, files))
    if not any("OPES" in action.name for action in [*known, *found]):
        for path in own_files(scene, "kernels")[:1]:
            why = f"acted without being printed, since the kernels of {path.name} lie on its rows"
            found.append(_action(scene, "", {}, "OPES_METAD", why, [path]))
    return found


def join_bias_table(scene: Scene) -> None:
    """A table without a bias gains that of one beside it which has the same times, and no variable of its own."""
    table, files = scene.table, scene.request.files
    if table.times is None or bias_components(table.names) or not is_file(scene.path):
        return
    for path, (names, _) in files.tables_beside(scene.path).items():
        has_same_number = path.suffixes == scene.path.suffixes or not any(map(str.isdigit, path.name))
        if bias_components(names) and set(variable_columns(names)) <= set(table.names) and has_same_number:
            with suppress(PcavarsError):
                other = files.table(path, keep_repeats=False)
                if other.times is not None and abs(other.times[-1] - table.times[-1]) < 0.05 * np.ptp(table.times):
                    scene.join(other)
                    return scene.assumptions.append(
                        f"{path.name} is taken to hold the run's bias, as it has its times."
                    )


def are_one_bias(runs: Sequence[Frames], printed: Sequence[Sequence[Bias]], trusts_rare: bool) -> bool:
    """Whether the static biases that each run only printed look the same. Walls that are seldom touched may pass."""
    totals = []
    for frames, biases in zip(runs, printed, strict=True):
        energies = [bias.weight for bias in biases if isinstance(bias.weight, np.ndarray)]
        telling = [energy for energy in energies if not trusts_rare or np.mean(energy[frames.rows] != 0) > 0.5]
        totals.append(sum(telling, np.zeros(len(frames.table.values))))
    tables, rows = [frames.table for frames in runs], [frames.rows for frames in runs]
    return not any(map(np.any, totals)) or _is_one_curve(tables, rows, totals)


def is_like_a_window(energy: Floats) -> bool:
    """Whether it acts on most frames, and falls to nothing at its bottom."""
    return bool(np.mean(energy != 0) > 0.5 and 0 <= energy.min() < 0.1 * energy.mean())


def _action(
    scene: Scene, label: str, components: Mapping[str, str], line: str, why: str, files: Sequence[Path] = ()
) -> Action:
    if label:
        scene.assumptions.append(f"{next(iter(energy_columns(components) or components.values()))} is taken for {why}.")
    else:
        scene.assumptions.append(f"{line.split()[0]} is taken to have {why}.")
    return Action(line, label, "its columns" if label else listing(map(str, files)), components, files)


def _energy(scene: Scene, components: Mapping[str, str]) -> Floats | None:
    columns = [scene.finite(name) for name in energy_columns(components)]
    return sum(columns[1:], columns[0]) if columns else None


def _thermal_energy(scene: Scene) -> float:
    temperature = scene.request.temperature
    return scene.unit.boltzmann * temperature if temperature else scene.unit.usual_thermal_energy


def _by_columns(scene: Scene, label: str, components: Mapping[str, str]) -> Action | None:
    """What the names and the values of its columns show without any other file."""
    for ending, name in _BY_TRACE.items():
        if trace := next((column for part, column in components.items() if part.endswith(ending)), None):
            return _action(scene, label, components, name, f"that of {name}, since {trace} was printed")
    energy = _energy(scene, components)
    if (
        energy is not None
        and not set(components) & {"rbias", "rct", *OPES_COMPONENTS}
        and _is_expanded(scene, label, energy)
    ):
        why = (
            "that of OPES_EXPANDED, since it is zero while that observes. Any --temperature is taken for the "
            "thermostat's; for another temperature of a multithermal run, name its input with --input"
        )
        return _action(scene, label, components, "OPES_EXPANDED", why)
    if "rbias" not in components and (set(components) & set(OPES_COMPONENTS) or "opes" in label.lower()):
        return _action(scene, label, components, "OPES_METAD", "that of OPES, by the names of its columns")
    if "rbias" in components or energy is None:
        return None
    if "rct" in components and _is_ever_negative(energy[scene.rows]):
        return _action(scene, label, components, "OPES_METAD", "that of OPES, since it has an rct and is negative")
    if "rct" not in components and (line := _fitted_line(scene.table, scene.rows, energy)):
        kind = "a restraint" if line.startswith("RESTRAINT") else "a wall"
        return _action(scene, label, components, line, f"{kind}, since it follows that formula of the printed CVs")
    if energy[0] < 0 and energy[0] <= np.nanmin(energy) + 1e-3 * abs(energy[0]):
        return _action(
            scene, label, components, "OPES_METAD", "that of OPES, since it starts at its lowest, negative value"
        )
    return None


def _is_expanded(scene: Scene, label: str, energy: Floats) -> bool:
    """Whether it looks like OPES, but starts from nothing and not from minus its BARRIER."""
    has_expansion = any(name.lower().startswith("ecv") for name in scene.table.names)
    return ("opes" in label.lower() or has_expansion) and energy[0] == 0 and bool(energy.any())


def _by_hills(scene: Scene, label: str, components: Mapping[str, str], others: Sequence[Action]) -> Action | None:
    """Metadynamics, if it has a c(t) or some hills add up to it."""
    has_offsets, energy = bool({"rbias", "rct"} & set(components)), _energy(scene, components)
    is_possible = energy is not None and energy.any() and not _is_ever_negative(energy)
    choices = list(_spare_hills(scene, others, each_alone=True)) if has_offsets or is_possible else []
    energies = {part: column for part, column in components.items() if column in energy_columns(components)}
    for line, files in choices if energies else ():
        with suppress(PcavarsError):
            trial = Metadynamics(Action(line, label, "", energies, files), scene)
            measured = [clue.thermal_energy for clue in trial.clues() if scene.request.temperature is None]
            trial.read([*measured, _thermal_energy(scene)][0])
            why = f"that of metadynamics, since the hills of {listing(path.name for path in files)} add up to it"
            return _action(scene, label, components, line, why, files)
    if has_offsets and (energies or "rbias" in components or choices):
        line, files = [*choices, ("METAD", [])][0]
        return _action(scene, label, components, line, "that of metadynamics, since it has an rbias or an rct", files)
    return None


def _unexplained(scene: Scene, label: str, components: Mapping[str, str], others: Sequence[Action]) -> Action:
    table, rows, energy = scene.table, scene.rows, _energy(scene, components)
    if energy is None:
        is_idle = not any(table.column(column).any() for column in components.values())
        line = "RESTRAINT" if is_idle else "BIAS"
        return _action(
            scene, label, components, line, "that of a bias that never acted" if is_idle else "that of a bias"
        )
    spare = next(_spare_hills(scene, others), None)
    is_like_hills = not _is_ever_negative(energy) and np.mean(energy[rows] > 0) > 0.9
    if _is_growing(table, energy, _thermal_energy(scene)) or (spare and is_like_hills):
        line, files = spare or ("METAD", [])
        return _action(scene, label, components, line, "that of metadynamics, since it grows", files)
    moving = [column for part, column in components.items() if part == "work" or part.endswith(("_cntr", "_work"))]
    if any(np.ptp(table.column(column)[rows[len(rows) > 1 :]]) for column in moving) or _is_pulled(table, rows, energy):
        return _action(scene, label, components, "MOVINGRESTRAINT", "that of steering, since its centre moves")
    if _is_several_windows(table, rows, energy):
        raise PcavarsError(
            f"{table.file}: {energy_columns(components)[0]} is another restraint after each restart, so the "
            "file joins several umbrella windows. Give one file for each window"
        )
    return _action(scene, label, components, "STATIC", "a static bias, since nothing shows that it changes with time")


def _spare_hills(scene: Scene, actions: Sequence[Action], each_alone: bool = False) -> Iterator[tuple[str, list[Path]]]:
    """A line for each set of the run's hills that is none of these actions'. Those laid together are PBMETAD's."""
    files, taken = scene.request.files, [action for action in actions if action.facts.keeps == "hills"]

    def is_spare(names: Sequence[str]) -> bool:
        return not any(set(names) <= set(action.arguments) or "*" in action.word("ARG") for action in taken)

    by_variables: dict[tuple[str, ...], list[Path]] = {}
    for path in scene.request.hills or own_files(scene, "hills", is_wanted=is_spare):
        if is_spare(names := read_deposit([path], files).hills.names):
            by_variables.setdefault(names, []).append(path)
    singles = {names[0]: paths for names, paths in by_variables.items() if len(names) == 1}
    if len(singles) > 1:
        yield f"PBMETAD ARG={','.join(singles)}", [path for paths in singles.values() for path in paths]
    for names, paths in by_variables.items():
        if each_alone or len(names) > 1 or len(singles) == 1:
            yield f"METAD ARG={','.join(names)}", paths


def _each_once(scene: Scene, groups: Mapping[str, Mapping[str, str]]) -> dict[str, Mapping[str, str]]:
    """Without a column that repeats another, or the sum of others, as one that the user adds up in PLUMED does."""
    rows, kept = scene.frames.thinned(2000).rows, dict(groups)
    samples = {
        label: sum((scene.table.column(name)[rows] for name in energy_columns(components)), np.zeros(len(rows)))
        for label, components in groups.items()
    }
    for label in sorted(groups, key=lambda label: "." in next(iter(groups[label].values()))):  # own scalars go first
        others = [samples[other] for other in kept if other != label]
        sums = [*others, *map(sum, combinations(others, 2)), sum(others)] if others else []
        is_wanted = {"rbias", "rct"} & set(groups[label]) or set(groups[label].values()) & set(scene.request.columns)
        if not is_wanted and samples[label].any() and any(np.allclose(samples[label], s, 1e-5, 1e-5) for s in sums):
            scene.assumptions.append(
                f"{energy_columns(kept.pop(label))[0]} is taken to repeat other columns, or their sum."
            )
    return kept


def _fitted_line(table: Colvar, rows: Ints, bias: Floats) -> str | None:
    """The restraint or the wall, as a line of an input, that the bias (T,) follows in these rows."""
    return _restraint(table, rows, bias) or _wall(table, rows, bias)


def _is_several_windows(table: Colvar, rows: Ints, bias: Floats) -> bool:
    """Whether it is a restraint between any two restarts, although it is none as a whole."""
    every = np.arange(len(bias))
    parts = np.split(every, table.restarts) if table.restarts or table.times is None else stretches(table.times)
    parts = [used for part in parts[:4] if len(used := np.intersect1d(part, rows))]
    return len(parts) > 1 and all(_fitted_line(table, part, bias) for part in parts)


def _wall(table: Colvar, rows: Ints, bias: Floats) -> str | None:
    touching, sample = rows[bias[rows] > 1e-3 * bias[rows].max()], _sample(rows)
    if len(touching) < _FEWEST_TOUCHING or bias[sample].min() != 0:
        return None
    touching = _sample(touching)
    for name in (name for name in _variables(table, bias) if _varies(table.column(name)[touching])):
        x, centre, scale = _standardised(table, touching, name)
        for power in (2, 4, 3, 1):
            if (found := _solve([np.ones(len(x)), x], bias[touching] ** (1 / power))) is None:
                continue
            edge, rate = centre - found[0] / found[1] * scale, found[1] / scale
            offsets = nearest(table.column(name)[sample, None] - edge, table.periods[table.slots([name])])[:, 0]
            if np.abs(np.maximum(rate * offsets, 0) ** power - bias[sample]).max() < 0.02 * bias[rows].max():
                side = "UPPER" if rate > 0 else "LOWER"
                return f"{side}_WALLS ARG={name} AT={edge} KAPPA={abs(rate) ** power} EXP={power}"
    return None


def _restraint(table: Colvar, rows: Ints, bias: Floats) -> str | None:
    """In one printed variable, or else in several."""
    sample = _sample(rows)
    names = [name for name in _variables(table, bias) if _varies(table.column(name)[sample])]
    if not _varies(bias[sample]):
        return None
    for name in names:
        if parabola := _fit(table, sample, bias, [name]):
            return parabola
    if len(names) < 2 or not _fit(table, sample, bias, names):
        return None
    for name in list(reversed(names)):  # leave out what is not needed
        fewer = [other for other in names if other != name]
        names = fewer if fewer and _fit(table, sample, bias, fewer) else names
    return _fit(table, sample, bias, names)


def _is_pulled(table: Colvar, rows: Ints, bias: Floats) -> bool:
    """Whether for a while the bias is a parabola whose centre moves at an even pace."""
    for start in (0, len(rows) // 2):
        part = rows[start : start + _PULL_ROWS]
        for name in _variables(table, bias) if len(part) > 12 and _varies(bias[part]) else ():
            if not _varies(table.column(name)[part]):
                continue
            x, t = _standardised(table, part, name)[0], np.linspace(-1, 1, len(part))
            fixed = [np.ones(len(x)), x, x**2]
            if _solve([*fixed, t, t**2, x * t], bias[part]) is not None and _solve(fixed, bias[part]) is None:
                return True
    return False


def _is_one_curve(tables: list[Colvar], rows: list[Ints], biases: list[Floats]) -> bool:
    """Whether in all runs the bias is the same smooth function of one printed variable."""
    samples = [_sample(part) for part in rows]
    bias = np.concatenate([values[sample] for values, sample in zip(biases, samples, strict=True)])
    owners = np.repeat(np.arange(len(samples)), [len(sample) for sample in samples])
    for name in set.intersection(*(set(_variables(*pair)) for pair in zip(tables, biases, strict=True))):
        order = np.argsort(
            np.concatenate([table.column(name)[sample] for table, sample in zip(tables, samples, strict=True)])
        )
        steps, crosses = np.abs(np.diff(bias[order])), np.diff(owners[order]) != 0
        between = steps[crosses] if crosses.any() else steps
        if max(steps.mean(), between.mean()) <= 0.02 * bias.std() and (
            len(tables) == 1 or crosses.sum() > 3 * len(tables)
        ):
            return True
    return False


def _is_ever_negative(bias: Floats) -> bool:
    """By more than the splines of a grid of hills can be."""
    return bool(bias.min() < -0.01 * bias.max())


def _is_growing(table: Colvar, bias: Floats, thermal_energy: float) -> bool:
    """Whether it keeps rising, as that of metadynamics does: from nothing, or wherever the run comes back."""
    bias, rows = np.nan_to_num(bias), np.arange(len(bias))
    if len(bias) < 20 or _is_ever_negative(bias):
        return False
    levels = [np.median(bias[_sample(part)]) for part in np.array_split(rows, 4)]
    has_risen = levels[3] > max(levels[1], levels[0] + thermal_energy / 2) and levels[2] > levels[0] and levels[1] > 0
    if has_risen and bias[0] <= 1e-6:
        return True
    # A restart that forgot its hills hides the rise from the whole run, but not from its start.
    spans = [rows, rows[: len(rows) // 4]] if bias[0] <= 1e-6 else [rows]
    is_higher = any(_is_higher_on_return(table, span, bias, thermal_energy / 2) for span in spans)
    return is_higher and not _is_one_curve([table], [rows], [bias])


def _is_higher_on_return(table: Colvar, rows: Ints, bias: Floats, least: float) -> bool:
    """Whether nearly each of the late rows has more bias than the early one whose variables are closest."""
    early, *_, late = (_sample(part)[::4] for part in np.array_split(rows, 4))
    names = [name for name in _variables(table, bias) if _varies(table.column(name)[np.append(early, late)])]
    if not names:
        return False
    points = np.column_stack([_standardised(table, np.append(early, late), name)[0] for name in names[:20]])
    closest = np.square(points[len(early) :, None] - points[: len(early)]).sum(axis=2).argmin(axis=1)
    rises = bias[late] - bias[early[closest]]
    return bool(len(rises) > 10 and np.mean(rises > 0) > 0.9 and np.median(rises) > least)


def _fit(table: Colvar, rows: Ints, bias: Floats, names: list[str]) -> str | None:
    columns, middles, scales = zip(*(_standardised(table, rows, name) for name in names), strict=True)
    found = _solve([np.ones(len(rows)), *columns, *np.square(columns)], bias[rows])
    if found is None:
        return None
    linear, square = found[1:].reshape(2, -1)
    is_curved = np.abs(square) > _EXACT * 1e-2 * np.abs(linear)
    vertices = np.where(is_curved, -linear / (2 * np.where(is_curved, square, 1)), 0.0)
    centres, slopes = np.array(middles) + vertices * scales, np.where(is_curved, 0.0, linear) / scales
    numbers = {"AT": centres, "KAPPA": 2 * square * is_curved / np.square(scales), "SLOPE": slopes}
    return f"RESTRAINT ARG={','.join(names)} " + " ".join(
        f"{key}={','.join(map(str, values))}" for key, values in numbers.items()
    )


def _standardised(table: Colvar, rows: Ints, name: str) -> tuple[Floats, float, float]:
    """A column less its middle, at the nearest image, over its spread; that middle; and that spread."""
    values, period = table.column(name)[rows, None], table.periods[table.slots([name])]
    centre = middle(values, period)
    offsets = nearest(values - centre, period)[:, 0]
    return offsets / offsets.std(), float(centre[0]), float(offsets.std())


def _solve(terms: list[Floats], bias: Floats) -> Floats | None:
    """The coefficients of the terms, if they give the bias exactly and do not just outnumber its rows."""
    matrix = np.column_stack(terms)
    if len(bias) < 2 * len(terms):
        return None
    coefficients = np.linalg.lstsq(matrix, bias)[0]
    return coefficients if (matrix @ coefficients - bias).std() <= _EXACT * bias.std() else None


def _sample(rows: Ints) -> Ints:
    return rows[:: -(-len(rows) // _SAMPLE)]


def _varies(values: Floats) -> bool:
    return bool(np.isfinite(values).all() and np.ptp(values) > 0)


def _variables(table: Colvar, bias: Floats) -> list[str]:
    """Without a column that is the bias itself, of which that would be a perfect function."""
    rows = _sample(np.arange(len(bias)))
    is_itself = (np.allclose(table.column(name)[rows], bias[rows], atol=1e-5) for name in variable_columns(table.names))
    return [name for name, is_bias in zip(variable_columns(table.names), is_itself, strict=True) if not is_bias]
