"""The fallback for a table that comes with no input and no log: the lines of an input that its columns imply.

All guessing is here, and each guess is an assumption that the result lists. `shapes` has the numerical tests.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import combinations
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from pcavars.energy.biases.anchors import own_files
from pcavars.energy.biases.kind import Bias
from pcavars.energy.biases.metadynamics import Metadynamics
from pcavars.energy.hills.deposits import read_deposit
from pcavars.energy.records.columns import OPES_COMPONENTS, bias_components, energy_columns, variable_columns
from pcavars.energy.records.description import is_file
from pcavars.energy.records.potentials import Frames
from pcavars.energy.records.record import RunRecord
from pcavars.energy.runs import shapes
from pcavars.io.formats.language.action import Action
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing

# The names of one label's columns by component, as in {"bias": "metad.bias"}.
Components: TypeAlias = Mapping[str, str]

_OFFSET_COMPONENTS = {"rbias", "rct"}
_ACTION_BY_ENDING = {"_biasforce": "DRR", "_coupling": "EDS", "_fict": "EXTENDED_LAGRANGIAN"}
_MOST_COMPARED_ROWS = 2000


class _Guess(NamedTuple):
    """An inferred bias as an `action`, and the `assumption` that tells the user of it."""

    action: Action
    assumption: str


class _SpareHills(NamedTuple):
    """The `files` of hills that no known bias explains, and the `statement` of a bias that would have laid them."""

    statement: str
    files: Sequence[Path] = ()

    @property
    def file_names(self) -> str:
        """The names of the first few files, for a message."""
        return listing(path.name for path in self.files)


class _PrintedBias(NamedTuple):
    """The columns of a table that begin with one `label`, and so are of one bias, by their `components`."""

    label: str
    components: Components

    @property
    def has_offset(self) -> bool:
        """Whether it has an rbias or an rct column."""
        return bool(_OFFSET_COMPONENTS & set(self.components))

    def energy(self, record: RunRecord) -> Floats | None:
        """Return its energy (T,) in the run's table, or None if no column has that. Raise if it is not finite."""
        columns = energy_columns(self.components)
        if not columns:
            return None
        return record.sum_of_columns(columns)

    def taken_for(self, statement: str, what: str, files: Sequence[Path] = ()) -> _Guess:
        """Guess that the action `statement` printed these columns. `what` ends the sentence "... is taken for"."""
        columns = energy_columns(self.components) or list(self.components.values())
        action = Action(statement, self.label, "its columns", self.components, files)
        return _Guess(action, f"{columns[0]} is taken for {what}.")


def infer_biases(
    record: RunRecord, groups: Mapping[str, Components], known: Sequence[Action]
) -> tuple[list[Action], list[str]]:
    """Guess the biases behind a table's bias columns, and behind the run's hills and kernels that nothing explains.

    Args:
        groups: The names of the unexplained bias columns, by label and component.
        known: The biases that the run's input or log states.

    Returns:
        An action for each further bias, and the assumptions made.
    """
    distinct, assumptions = _without_repeats(record, groups)
    guesses: list[_Guess] = []

    def all_biases() -> list[Action]:
        """Return the known biases and those guessed so far."""
        return [*known, *(guess.action for guess in guesses)]

    undecided = []
    for printed in distinct:
        guess = _guess_by_columns(record, printed) or _guess_by_hills(record, printed, all_biases())
        if guess is None:
            undecided.append(printed)
        else:
            guesses.append(guess)
    for printed in undecided:
        guesses.append(_guess_by_course(record, printed, all_biases()))
    for spare in _spare_hills(record, all_biases()):
        if not any(set(spare.files) & set(guess.action.files) for guess in guesses):
            guesses.append(_guess_unprinted(spare.statement, "hills", spare.files))
    has_opes = any("OPES" in action.name for action in all_biases())
    if not has_opes and (kernel_files := own_files(record, "kernels")):
        guesses.append(_guess_unprinted("OPES_METAD", "kernels", kernel_files[:1]))
    return [guess.action for guess in guesses], assumptions + [guess.assumption for guess in guesses]


def join_bias_table(record: RunRecord) -> tuple[RunRecord, list[str]]:
    """Join a table without a bias with one beside it that has a bias, the same times, and no variable of its own.

    Return the new record and the assumption made; or, if there is no such table, the old record and no assumption.
    """
    table = record.table
    if table.times is None or bias_components(table.names) or not is_file(record.path):
        return record, []
    for path, header in record.files.tables_beside(record.path).items():
        has_only_biases = bias_components(header.names) and set(variable_columns(header.names)) <= set(table.names)
        may_be_same_replica = path.suffixes == record.path.suffixes or not any(map(str.isdigit, path.name))
        if not has_only_biases or not may_be_same_replica:
            continue
        with suppress(PcavarsError):
            other = record.files.table(path, keep_repeats=False)
            if other.times is not None and abs(other.times[-1] - table.times[-1]) < 0.05 * np.ptp(table.times):
                return record.joined(other), [f"{path.name} is taken to hold the run's bias, as it has its times."]
    return record, []


def are_one_bias(runs: Sequence[Frames], printed: Sequence[Sequence[Bias]], trusts_rare: bool) -> bool:
    """Tell whether the static biases of several runs, known only by their printed energies, look like the same bias.

    Args:
        runs: The frames of each run.
        printed: The biases of each run.
        trusts_rare: Whether to pass over a bias that acts on at most half the frames, as a seldom touched wall does.
    """
    totals = []
    for frames, biases in zip(runs, printed, strict=True):
        energies = [bias.weight for bias in biases if isinstance(bias.weight, np.ndarray)]
        if trusts_rare:
            energies = [energy for energy in energies if _mostly_acts(energy[frames.rows])]
        totals.append(sum(energies, np.zeros(len(frames.table.values))))
    if not any(map(np.any, totals)):
        return True
    return shapes.is_one_curve([frames.table for frames in runs], [frames.rows for frames in runs], totals)


def is_like_a_window(energy: Floats) -> bool:
    """Tell whether a bias (R,) looks like an umbrella window: it acts on most frames, and is near 0 at its bottom."""
    return _mostly_acts(energy) and bool(0 <= energy.min() < 0.1 * energy.mean())


def _mostly_acts(energy: Floats) -> bool:
    """Tell whether a bias (R,) is not zero on over half of the frames."""
    return bool(np.mean(energy != 0) > 0.5)


def _rough_thermal_energy(record: RunRecord) -> float:
    """Return kT in the run's unit before the temperature is settled: by the user's temperature, or else a usual one."""
    if record.request.temperature:
        return record.unit.boltzmann * record.request.temperature
    return record.unit.usual_thermal_energy


def _guess_unprinted(statement: str, kind: str, files: Sequence[Path]) -> _Guess:
    """Guess that the bias `statement` acted without a column, as these files of "hills" or "kernels" show."""
    names = listing(path.name for path in files)
    assumption = (
        f"{statement.split()[0]} is taken to have acted without being printed, since the {kind} of {names} lie on "
        "its rows."
    )
    return _Guess(Action(statement, "", listing(files), {}, files), assumption)


def _guess_by_columns(record: RunRecord, printed: _PrintedBias) -> _Guess | None:
    """Guess a bias's type by the names and the values of its columns, without other files; None if they do not tell."""
    components = printed.components
    for ending, name in _ACTION_BY_ENDING.items():
        for component, column in components.items():
            if component.endswith(ending):
                return printed.taken_for(name, f"that of {name}, since {column} was printed")
    energy = printed.energy(record)
    has_opes_component = bool(set(components) & set(OPES_COMPONENTS))
    has_only_energy = not printed.has_offset and not has_opes_component
    if energy is not None and has_only_energy and _looks_expanded(record, printed.label, energy):
        return printed.taken_for(
            "OPES_EXPANDED",
            "that of OPES_EXPANDED, since it is zero while that observes. Any --temperature is taken for the "
            "thermostat's; for another temperature of a multithermal run, name its input with --input",
        )
    if "rbias" in components:
        return None
    if has_opes_component or "opes" in printed.label.lower():
        return printed.taken_for("OPES_METAD", "that of OPES, by the names of its columns")
    if energy is None:
        return None
    if "rct" in components:
        if shapes.is_ever_negative(energy[record.rows]):
            return printed.taken_for("OPES_METAD", "that of OPES, since it has an rct and is negative")
    elif statement := shapes.fitted_statement(record.table, record.rows, energy):
        kind = "a restraint" if statement.startswith("RESTRAINT") else "a wall"
        return printed.taken_for(statement, f"{kind}, since it follows that formula of the printed CVs")
    if energy[0] < 0 and energy[0] <= np.nanmin(energy) + 1e-3 * abs(energy[0]):
        return printed.taken_for("OPES_METAD", "that of OPES, since it starts at its lowest, negative value")
    return None


def _looks_expanded(record: RunRecord, label: str, energy: Floats) -> bool:
    """Tell whether a bias (T,) looks like OPES_EXPANDED: named like OPES, but starting from 0, not minus a BARRIER."""
    has_expansion = any(name.lower().startswith("ecv") for name in record.table.names)
    return ("opes" in label.lower() or has_expansion) and energy[0] == 0 and bool(energy.any())


def _guess_by_hills(record: RunRecord, printed: _PrintedBias, others: Sequence[Action]) -> _Guess | None:
    """Guess metadynamics, if hills that none of the `others` biases laid add up to this bias, or if it has a c(t)."""
    energy = printed.energy(record)
    may_be_hills = energy is not None and energy.any() and not shapes.is_ever_negative(energy)
    if not printed.has_offset and not may_be_hills:
        return None
    choices = list(_spare_hills(record, others, each_alone=True))
    if energy is not None:
        for spare in choices:
            if _hills_add_up(record, printed, spare):
                what = f"that of metadynamics, since the hills of {spare.file_names} add up to it"
                return printed.taken_for(spare.statement, what, spare.files)
    if printed.has_offset and (energy is not None or "rbias" in printed.components or choices):
        spare = next(iter(choices), _SpareHills("METAD"))
        return printed.taken_for(spare.statement, "that of metadynamics, since it has an rbias or an rct", spare.files)
    return None


def _hills_add_up(record: RunRecord, printed: _PrintedBias, spare: _SpareHills) -> bool:
    """Tell whether the printed energy of a bias can be read as that of a metadynamics with these hills."""
    columns = energy_columns(printed.components)
    energies = {component: column for component, column in printed.components.items() if column in columns}
    trial = Metadynamics(Action(spare.statement, printed.label, "", energies, spare.files), record)
    thermal_energy = _rough_thermal_energy(record)
    try:
        claims = trial.temperature_claims()
        if claims and record.request.temperature is None:
            thermal_energy = claims[0].thermal_energy
        trial.read(thermal_energy)
    except PcavarsError:
        return False
    return True


def _guess_by_course(record: RunRecord, printed: _PrintedBias, others: Sequence[Action]) -> _Guess:
    """Guess a bias that nothing else explains, by how it changes with time: it grows, it moves, or it is static.

    `others` are the run's other biases, whose hills are spoken for.
    """
    table = record.table
    rows = record.rows
    energy = printed.energy(record)
    if energy is None:
        if any(table.column(column).any() for column in printed.components.values()):
            return printed.taken_for("BIAS", "that of a bias")
        return printed.taken_for("RESTRAINT", "that of a bias that never acted")
    spare = next(_spare_hills(record, others), None)
    is_like_hills = not shapes.is_ever_negative(energy) and np.mean(energy[rows] > 0) > 0.9
    if shapes.is_growing(table, energy, _rough_thermal_energy(record)) or (spare and is_like_hills):
        spare = spare or _SpareHills("METAD")
        return printed.taken_for(spare.statement, "that of metadynamics, since it grows", spare.files)
    if _prints_motion(record, printed.components) or shapes.is_pulled(table, rows, energy):
        return printed.taken_for("MOVINGRESTRAINT", "that of steering, since its centre moves")
    if shapes.is_several_windows(table, rows, energy):
        raise PcavarsError(
            f"{table.file}: {energy_columns(printed.components)[0]} is another restraint after each restart, so the "
            "file joins several umbrella windows. Give one file for each window"
        )
    return printed.taken_for("STATIC", "a static bias, since nothing shows that it changes with time")


def _prints_motion(record: RunRecord, components: Components) -> bool:
    """Tell whether a bias prints a centre or a work that changes after the first row in use."""
    rows = record.rows
    if len(rows) > 1:
        rows = rows[1:]
    for component, column in components.items():
        is_centre_or_work = component == "work" or component.endswith(("_cntr", "_work"))
        if is_centre_or_work and np.ptp(record.table.column(column)[rows]):
            return True
    return False


def _spare_hills(record: RunRecord, biases: Sequence[Action], each_alone: bool = False) -> Iterator[_SpareHills]:
    """Yield each set of the run's hills that none of these `biases` laid.

    Several sets on one variable each are taken for one PBMETAD. With `each_alone`, they follow as a METAD each too.
    """
    with_hills = [action for action in biases if action.facts.keeps == "hills"]

    def is_spare(names: Sequence[str]) -> bool:
        """Tell whether no known metadynamics acts on all of these variables."""
        return not any(set(names) <= set(action.arguments) or "*" in action.word("ARG") for action in with_hills)

    by_variables: dict[tuple[str, ...], list[Path]] = {}
    for path in record.request.hills or own_files(record, "hills", is_wanted=is_spare):
        names = read_deposit([path], record.files).hills.names
        if is_spare(names):
            by_variables.setdefault(names, []).append(path)
    singles = {names[0]: paths for names, paths in by_variables.items() if len(names) == 1}
    if len(singles) > 1:
        yield _SpareHills(f"PBMETAD ARG={','.join(singles)}", [path for paths in singles.values() for path in paths])
    for names, paths in by_variables.items():
        if each_alone or len(names) > 1 or len(singles) == 1:
            yield _SpareHills(f"METAD ARG={','.join(names)}", paths)


def _without_repeats(record: RunRecord, groups: Mapping[str, Components]) -> tuple[list[_PrintedBias], list[str]]:
    """Leave out each bias whose energy repeats another's, or the sum of others, as a user's own total does.

    `groups` has the names of the bias columns by label and component. Return the other biases, and the assumptions.
    """
    rows = record.frames.thinned(_MOST_COMPARED_ROWS).rows
    samples = {}
    for label, components in groups.items():
        columns = [record.table.column(name)[rows] for name in energy_columns(components)]
        samples[label] = sum(columns, np.zeros(len(rows)))
    kept = {label: _PrintedBias(label, components) for label, components in groups.items()}
    assumptions = []
    # The user's own scalars, whose names have no dot, are the first to go.
    for label in sorted(groups, key=lambda label: "." in next(iter(groups[label].values()))):
        if kept[label].has_offset or set(groups[label].values()) & set(record.request.columns):
            continue
        if _repeats(samples[label], [samples[other] for other in kept if other != label]):
            del kept[label]
            assumptions.append(f"{energy_columns(groups[label])[0]} is taken to repeat other columns, or their sum.")
    return list(kept.values()), assumptions


def _repeats(energy: Floats, others: Sequence[Floats]) -> bool:
    """Tell whether an energy that is not all zero equals one of the `others`, the sum of two, or the sum of all."""
    if not others or not energy.any():
        return False
    sums = [*others, *(first + second for first, second in combinations(others, 2)), sum(others)]
    return any(np.allclose(energy, total, rtol=1e-5, atol=1e-5) for total in sums)
