"""The inputs and logs that may describe a table: those that print it, or print its columns to another file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pcavars.energy.biases.types import stated_biases
from pcavars.energy.records.columns import bias_components
from pcavars.energy.records.description import RunDescription, is_file, prints_columns
from pcavars.energy.records.finding import FileCache
from pcavars.energy.records.joining import matching_rows
from pcavars.energy.records.request import ReweightingRequest
from pcavars.io.formats.language.action import Action, is_pattern
from pcavars.io.formats.language.plumed_input import is_defined
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.support.errors import PcavarsError, listing, warn


def printing_descriptions(
    table: Colvar, files: FileCache, named: Path | None = None, earlier_logs: int = 0
) -> list[RunDescription]:
    """Return the inputs, and then the logs, that print this table's columns to its file.

    Args:
        named: The user's input or log. If it is given, no other is looked at.
        earlier_logs: How many backups of logs to add, for a table that was continued.
    """

    def printed_names(action: Action) -> list[str]:
        """Return the name of the file to which an action prints the table's columns, if it does."""
        if action.name == "PRINT" and prints_columns(action, table.names):
            return [action.word("FILE")]
        return []

    path = Path(table.file)
    if not is_file(path):
        return []
    found = files.describing(path, printed_names, named, earlier_logs)
    return [description for description in found if _printing_actions(description, table)]


def of_last_part(descriptions: Sequence[RunDescription]) -> list[RunDescription]:
    """Of the descriptions of a continued run, return those that may hold for its last part.

    They are the inputs, and the last start in each log. Of either sort only those with RESTART count, if any has it.
    """
    inputs = [description for description in descriptions if not description.is_log]
    last_starts = {description.file: description for description in descriptions if description.is_log}
    chosen = []
    for group in (inputs, list(last_starts.values())):
        continuing = [description for description in group if description.continues]
        chosen += continuing or group
    return chosen


def named_descriptions(table: Colvar, files: FileCache, named: Path) -> list[RunDescription]:
    """Return the descriptions in the input or log that the user has `named` for a table. Raise if they cannot fit it.

    The user's word makes up for another file name, or for columns that were picked or computed later.
    """
    if printing := printing_descriptions(table, files, named):
        return printing
    found = [replace(description, folder=named.parent) for description in files.all_beside(Path(table.file), named)]
    names = [name for name in table.names if name != "time"]
    has_tables = any(_existing_outputs(description, description.named("PRINT")) for description in found)
    if not has_tables and not any(is_defined(name, description.by_label) for description in found for name in names):
        raise PcavarsError(
            f"{named} does not print {table.file}, and defines none of its columns ({listing(names)}). Name the run's "
            "own input or log with --input"
        )
    assumption = f"{named} does not print these columns. It is taken to be the input of their run all the same."
    descriptions = []
    for description in found:
        if not _printing_actions(description, table):
            description = description.assuming(assumption)
        descriptions.append(description)
    return descriptions


def descriptions_under_other_name(table: Colvar, request: ReweightingRequest) -> list[RunDescription]:
    """Return the inputs and logs that print a table's columns to another file: one it was cut from, or a lost one.

    In the second case all biases must show in the table, or be kept, so that a wrong guess cannot add any. If only an
    input with a bias that does not show is found, this warns or raises.
    """
    found = []
    unexplained = []
    for description in _printing_alike(table, request.files):
        prints = _printing_actions(description, table)
        prints_only_patterns = all(is_pattern(argument) for action in prints for argument in action.arguments)
        if not stated_biases(description, table) or prints_only_patterns:
            continue
        outputs = _existing_outputs(description, prints)
        unprinted = unprinted_biases(description, table)
        not_kept = [action for action in unprinted if not request.keeps(action)]
        if any(_is_cut_from(table, path, request.files) for path in outputs):
            found.append(description)
        elif not_kept:
            unexplained.append(not_kept[0])
        elif unprinted or not outputs:
            found.append(
                description.assuming(
                    f"{description.file} prints these columns to another file. It is taken to be the table's input too."
                )
            )
    if unexplained and not found:
        _report_unprinted_bias(table, unexplained[0])
    return found


def unprinted_biases(description: RunDescription, table: Colvar) -> list[Action]:
    """Return the biases of an input or log that have no column in the table."""
    printed = bias_components(table.names)
    return [action for action in stated_biases(description, table) if action.label not in printed]


def assumptions_without_description(table: Colvar, files: FileCache) -> list[str]:
    """Return the assumption that it takes to go on without an input or log. Arrays have none to look for."""
    if not is_file(Path(table.file)):
        return []
    alike = listing(dict.fromkeys(description.file for description in _printing_alike(table, files)), 3)
    condition = f"{alike} is its input" if alike else "there is one"
    return [
        "No PLUMED input or log was found that prints the table, so its columns are taken to show all its biases; "
        f"if {condition}, name it with --input."
    ]


def _printing_actions(description: RunDescription, table: Colvar) -> list[Action]:
    """Return the PRINT actions of an input or log that give this table's columns, to whichever file."""
    # One with ARG=* would fit any table, so the labels must be defined too, unless some of the input is out of sight.
    is_complete = not description.assumptions and not description.named("PLUMED", "LOAD")
    labels = set(description.by_label)
    if is_complete and not all(name == "time" or name[0] == "@" or is_defined(name, labels) for name in table.names):
        return []
    return [action for action in description.named("PRINT") if prints_columns(action, table.names)]


def _printing_alike(table: Colvar, files: FileCache) -> list[RunDescription]:
    """Return the inputs and logs beside a table that print its columns, to whichever file."""
    path = Path(table.file)
    if not is_file(path):
        return []
    return [description for description in files.all_beside(path) if _printing_actions(description, table)]


def _existing_outputs(description: RunDescription, prints: Sequence[Action]) -> list[Path]:
    """Return the existing files to which these PRINT actions of an input or log may have written."""
    return [path for action in prints for path in description.places(action.word("FILE"))]


def _is_cut_from(table: Colvar, path: Path, files: FileCache) -> bool:
    """Tell whether the table at `path` has the same columns as `table`, and over half of its rows."""
    try:
        whole = files.table(path, keep_repeats=False)
        if whole.names != table.names:
            return False
        partners = matching_rows(table, whole)
    except PcavarsError:
        return False
    return partners is not None and bool(np.mean(partners >= 0) > 0.5)


def _report_unprinted_bias(table: Colvar, bias: Action) -> None:
    """Warn that an input with the table's columns has a `bias` which the table lacks; raise if it shows others."""
    problem = (
        f"{bias.source} prints the columns of {table.file} to another file, and has a bias that the table does "
        f"not show: {bias.title}. If it is this run's input, name it with --input"
    )
    if bias_components(table.names):  # then the likeness is no chance
        raise PcavarsError(f"{problem}; if that bias did not act, or is to stay, pass --keep {bias.handle}")
    warn(problem)
