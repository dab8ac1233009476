"""Reading a run: which inputs and logs print its table, and which of them the data bear out."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from pcavars.energy.biases.types import stated_actions
from pcavars.energy.records.columns import bias_components
from pcavars.energy.records.description import Description, is_file, prints_columns
from pcavars.energy.records.finding import Files
from pcavars.energy.records.scene import ReweightingRequest, Scene, matching_rows
from pcavars.energy.records.thermostat import DisagreementError, OtherSettingError, Unit
from pcavars.energy.runs.replay import follow_replay
from pcavars.energy.runs.run import BiasedRun, read_scene
from pcavars.io.formats.language.action import Action, is_pattern
from pcavars.io.formats.language.plumed_input import is_defined
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.support.aliases import Ints
from pcavars.support.errors import PcavarsError, listing, warn
from pcavars.support.units import BOLTZMANN


def read_run(
    table: Colvar,
    rows: Ints,
    request: ReweightingRequest,
    named: Path | None = None,
    wanted: Sequence[str] = (),
    others: Sequence[Colvar] = (),
) -> BiasedRun:
    """`named` is its input or log by the user's word. It needs the `wanted` columns, and has `others` as tables too."""
    if "weights" in table.settings and not request.columns:
        return _by_stated_weights(table, rows, request)
    if table.file in request.windows:
        window = request.windows[table.file]
        return read_scene(
            Scene(table, rows, request, window, assumptions=list(window.doubts)),
            list(filter(None, [window.engine_clue])),
        )
    files, is_continued = request.files, bool(table.restarts) and rows[0] < table.restarts[-1]
    found = _printing(table, files, earlier=len(table.restarts) * is_continued)
    found = _of_last_part(found) if table.restarts and not is_continued else found
    descriptions = _vouched_for(table, files, named) if named else found or _renamed(table, request)
    engine = [candidate.engine_clue for candidate in descriptions if candidate.engine_clue]
    engine = list(dict.fromkeys(engine or [candidate.engine_clue for candidate in found if candidate.engine_clue]))
    if is_continued and engine and np.ptp([clue.thermal_energy for clue in engine]) > 0.002 * engine[0].thermal_energy:
        raise _changed_on_the_way(table, listing(dict.fromkeys(clue.source for clue in engine)))
    # Each part may have had an input of its own, unless there are as many logs, or a first input and a later one.
    is_told = sum(candidate.starts for candidate in descriptions if candidate.is_log) > len(table.restarts)
    is_told = is_told or len({candidate.continues for candidate in descriptions if not candidate.is_log}) > 1

    def read(description: Description | None, trusts_biases: bool = True) -> BiasedRun:
        doubts = list(description.doubts if description else _alone(table, files))
        if description and is_continued and not is_told:
            doubts.append(f"The run was continued, and {description.file} is taken to hold for all its parts.")
        scene = Scene(table, rows, request, description, assumptions=doubts)
        for other in others:
            scene.join(other)
        for name in wanted:
            scene.fetch([name])
        if description and description.is_replay:
            follow_replay(scene, description, lambda source: _printing(source, files))
        return read_scene(scene, engine, trusts_biases)

    if not descriptions:
        return read(None)
    runs, failures = list[BiasedRun](), dict[Description, PcavarsError]()
    for description in descriptions:
        try:
            runs.append(read(description))
        except PcavarsError as error:
            failures[description] = error
    if runs:
        return _the_one(runs, failures, is_continued)
    # A refusal by a file that fits the table says more than the misfit of another.
    description = min(
        failures, key=lambda failed: _is_misfit(failures[failed]) + isinstance(failures[failed], DisagreementError)
    )
    if not _is_misfit(failure := failures[description]):
        raise failure
    if named or not _prints_every_bias(description, table):
        raise PcavarsError(f"{failure}. Name the run's own input or log with --input")
    warn(f"{failure}. The biases are inferred from the table instead")
    doubt = f"{description.file} does not fit the table. Its units and temperature are taken to hold all the same."
    return read(replace(description, doubts=[doubt]), trusts_biases=False)


def _by_stated_weights(table: Colvar, rows: Ints, request: ReweightingRequest) -> BiasedRun:
    """A table of ours that has been reweighted already: '#! SET weights NAME'. Its weights stand in for a bias."""
    name, stated = table.settings["weights"], float(table.settings.get("temperature", 0))
    temperature = request.temperature or stated
    if not temperature:
        raise PcavarsError(f"{table.file} has weights, but does not state its temperature. Pass --temperature")
    if stated and abs(temperature - stated) > 1e-3 * stated:
        raise PcavarsError(f"the weights of {table.file} are for {stated:g} K, and not {temperature:g} K")
    column, energies = f"kT*ln({name})", BOLTZMANN * temperature * np.log(np.maximum(table.column(name), 1e-300))
    values, periods = np.column_stack([table.values, energies]), np.append(table.periods, 0)
    table = table._replace(names=(*table.names, column), values=values, periods=periods)
    request = replace(request, temperature=temperature, columns=[column], unit=Unit(), as_given=True)
    return read_scene(Scene(table, rows, request, None), [], True)


def _is_misfit(error: PcavarsError) -> bool:
    return isinstance(error, DisagreementError) and not isinstance(error, OtherSettingError)


def _the_one(runs: Sequence[BiasedRun], failures: dict[Description, PcavarsError], is_continued: bool) -> BiasedRun:
    """Several files may print one table: a first input, one that continues it, a log. They must weigh it alike."""
    best = min(runs, key=lambda run: (not run.grows, len(run.assumptions)))
    assert best.description is not None

    def bias_names(description: Description | None) -> list[str]:
        return sorted(action.name for action in stated_actions(description, best.table)) if description else []

    rivals = [run.description for run in runs if not _weigh_alike(run, best)]
    # A log tells less than its input, so it may fail where that does not. Only other biases make it a rival.
    read = [bias_names(run.description) for run in runs]
    rivals += [
        failed
        for failed, error in failures.items()
        if not isinstance(error, DisagreementError) and bias_names(failed) not in read
    ]
    if rivals:
        files = dict.fromkeys(rival.file for rival in [best.description, *rivals] if rival)
        if is_continued:
            raise _changed_on_the_way(best.table, listing(files))
        who = (
            f"{listing(files)} each print {best.table.file}, but"
            if len(files) > 1
            else f"{listing(files)} may mean runs"
        )
        raise PcavarsError(
            f"{who} with different biases, units or temperatures, and the table does not show which ran. Name the "
            "run's own input or log with --input, and give a replica's table its number, as in COLVAR.3"
        )
    for failed, error in failures.items():
        if _is_misfit(error) and best.description.is_log and not failed.is_log:
            warn(f"{error}. The log {best.description.file} is used instead")
    return best


def _changed_on_the_way(table: Colvar, sources: str) -> PcavarsError:
    return PcavarsError(
        f"{table.file} was continued, and by {sources} its parts had different biases or temperatures. Use the last "
        f"part, with --start {table.restarts[-1]}; or give each part as a file of its own, each with its --input"
    )


def _of_last_part(descriptions: Sequence[Description]) -> list[Description]:
    """Of the inputs, and of the last starts in the logs, those that continue a run if any do."""
    inputs = [description for description in descriptions if not description.is_log]
    logs = list({description.file: description for description in descriptions if description.is_log}.values())
    return [
        description
        for some in (inputs, logs)
        for description in [description for description in some if description.continues] or some
    ]


def _weigh_alike(first: BiasedRun, second: BiasedRun) -> bool:
    if abs(first.thermal_energy / second.thermal_energy - 1) > 0.02 or not np.allclose(first.unit, second.unit):
        return False
    if sorted(bias.action.name for bias in first.weighed if not bias.potential) != sorted(
        bias.action.name for bias in second.weighed if not bias.potential
    ):
        return False
    rows = first.frames.thinned(500).rows
    ours, theirs = (
        sum((bias.energy[rows] for bias in run.weighed if bias.potential and bias.energy is not None), 0.0 * rows)
        for run in (first, second)
    )
    gaps = np.nan_to_num(ours - theirs)
    return bool(np.ptp(gaps) <= 0.05 * first.thermostat.thermal_energy + 1e-3 * np.ptp(np.nan_to_num(ours)))


def _prints(description: Description, table: Colvar) -> list[Action]:
    """Its lines that print these columns, to any file. One with ARG=* would fit any table, so labels count too."""
    labels, is_incomplete = set(description.by_label), bool(description.doubts or description.named("PLUMED", "LOAD"))
    if not is_incomplete and not all(
        name == "time" or name[0] == "@" or is_defined(name, labels) for name in table.names
    ):
        return []
    return [action for action in description.named("PRINT") if prints_columns(action, table.names)]


def _printing(table: Colvar, files: Files, named: Path | None = None, earlier: int = 0) -> list[Description]:
    def writes(action: Action) -> list[str]:
        return [action.word("FILE")] if action.name == "PRINT" and prints_columns(action, table.names) else []

    path = Path(table.file)
    return (
        [description for description in files.describing(path, writes, named, earlier) if _prints(description, table)]
        if is_file(path)
        else []
    )


def _alike(table: Colvar, files: Files) -> list[Description]:
    """Those beside the table that print its columns, to whichever file."""
    path = Path(table.file)
    return (
        [description for description in files.all_beside(path) if _prints(description, table)] if is_file(path) else []
    )


def _prints_every_bias(description: Description, table: Colvar) -> bool:
    return all(action.label in bias_components(table.names) for action in stated_actions(description, table))


def _renamed(table: Colvar, request: ReweightingRequest) -> list[Description]:
    """Those that print its columns to another file: one that it was cut from, or one that is gone.

    In the second case all biases must show in the table, or be kept, so that a wrong guess cannot add any.
    """
    found, doubtful = [], []
    for description in _alike(table, request.files):
        prints, biases = _prints(description, table), stated_actions(description, table)
        if not biases or all(is_pattern(argument) for action in prints for argument in action.arguments):
            continue
        outputs = [path for action in prints for path in description.places(action.word("FILE"))]
        hidden = [action for action in biases if action.label not in bias_components(table.names)]
        if any(_is_part_of(table, path, request.files) for path in outputs):
            found.append(description)
        elif not all(map(request.keeps, hidden)):
            doubtful += [next(action for action in hidden if not request.keeps(action))]
        elif hidden or not outputs:
            doubt = f"{description.file} prints these columns to another file. It is taken to be the table's input too."
            found.append(replace(description, doubts=[*description.doubts, doubt]))
    for action in doubtful[:1] if not found else ():
        problem = (
            f"{action.source} prints the columns of {table.file} to another file, and has a bias that the table does "
            f"not show: {action.title}. If it is this run's input, name it with --input"
        )
        if bias_components(table.names):  # then the likeness is no chance
            raise PcavarsError(f"{problem}; if that bias did not act, or is to stay, pass --keep {action.handle}")
        warn(problem)
    return found


def _is_part_of(table: Colvar, path: Path, files: Files) -> bool:
    with suppress(PcavarsError):
        whole = files.table(path, keep_repeats=False)
        partners = matching_rows(table, whole) if whole.names == table.names else None
        return partners is not None and bool(np.mean(partners >= 0) > 0.5)
    return False


def _alone(table: Colvar, files: Files) -> list[str]:
    """Give the assumption that it takes to go on without a description. Arrays have none to look for."""
    if not is_file(Path(table.file)):
        return []
    alike = listing(dict.fromkeys(description.file for description in _alike(table, files)), 3)
    return [
        "No PLUMED input or log was found that prints the table, so its columns are taken to show all its biases; "
        f"if {f'{alike} is its input' if alike else 'there is one'}, name it with --input."
    ]


def _vouched_for(table: Colvar, files: Files, named: Path) -> list[Description]:
    """The user's word makes up for another file name, or for columns that were picked or computed later."""
    if printing := _printing(table, files, named):
        return printing
    found = [replace(description, folder=named.parent) for description in files.all_beside(Path(table.file), named)]
    names = [name for name in table.names if name != "time"]
    has_tables = any(
        next(description.places(action.word("FILE")), None)
        for description in found
        for action in description.named("PRINT")
    )
    if not has_tables and not any(is_defined(name, description.by_label) for description in found for name in names):
        raise PcavarsError(
            f"{named} does not print {table.file}, and defines none of its columns ({listing(names)}). Name the run's "
            "own input or log with --input"
        )
    doubt = f"{named} does not print these columns. It is taken to be the input of their run all the same."
    return [
        description if _prints(description, table) else replace(description, doubts=[*description.doubts, doubt])
        for description in found
    ]
