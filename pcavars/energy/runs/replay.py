"""A table from plumed driver has the frames of another run. The tables that it read show what acted on those."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from pcavars.energy.biases.types import stated_biases
from pcavars.energy.records.columns import bias_components
from pcavars.energy.records.description import RunDescription
from pcavars.energy.records.record import RunRecord
from pcavars.energy.runs.candidates import printing_descriptions
from pcavars.io.formats.language.action import Action
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.support.errors import PcavarsError


def follow_replay(record: RunRecord, analysis: RunDescription) -> tuple[RunRecord, list[Action]]:
    """Join to the table of an `analysis` by plumed driver the bias columns of the tables that it read.

    A bias of the first run whose energy is in neither table raises, unless --keep names it.

    Returns:
        The record with those columns, and the first run's biases that --keep leaves in.
    """
    own_biases = stated_biases(analysis, record.table)
    paths = [path for action in analysis.named("READ") for path in record.places(action.word("FILE"))]
    kept = []
    for path in dict.fromkeys(paths):
        source = record.files.table(path, keep_repeats=False)
        first_biases = []
        if first_runs := printing_descriptions(source, record.files):
            first_biases = stated_biases(first_runs[0], source)
        covered = {action.label for action in own_biases} | set(bias_components(record.table.names))
        # The analysis may repeat a bias under another label, as a frozen METAD does.
        covered |= {action.label for action in first_biases if _has_like(action, own_biases)}
        left_behind = set(bias_components(source.names)) - covered
        for action in first_biases:
            if action.label in covered or action.label in left_behind:
                continue
            if not record.request.keeps(action):
                raise PcavarsError(
                    f"{record.table.file} was computed from {path}, on which {action.title} acted, and neither table "
                    f"has its energy. Pass --input {action.source}, or leave it in with --keep {action.handle}"
                )
            kept.append(action)
        if left_behind:
            record = replace(record, table=_on_clock_of(source, record.table))
            record = record.joined(_with_only_biases(source, left_behind))
    return record, kept


def _has_like(bias: Action, others: Sequence[Action]) -> bool:
    """Tell whether one of the `others` is the same kind of action as `bias`, on as many arguments."""
    return any(other.name == bias.name and len(other.arguments) == len(bias.arguments) for other in others)


def _with_only_biases(table: Colvar, labels: Collection[str]) -> Colvar:
    """Return a table without the columns of its biases, except for those of the biases with these `labels`."""
    dropped: set[str] = set()
    for label, components in bias_components(table.names).items():
        if label not in labels:
            dropped.update(components.values())
    slots = [slot for slot, name in enumerate(table.names) if name not in dropped]
    names = tuple(table.names[slot] for slot in slots)
    return table._replace(names=names, values=table.values[:, slots], periods=table.periods[slots])


def _on_clock_of(source: Colvar, table: Colvar) -> Colvar:
    """Return the driver's `table` with the times of the table `source` that it read, if their rows pair off.

    The driver takes one row a step, and may count the time anew. The hills go by the first run's clock.
    """
    unread_rows = len(source.values) - len(table.values)
    if unread_rows not in (0, 1) or table.times is None or source.times is None:
        return table
    values = np.array(table.values)
    values[:, table.names.index("time")] = source.times[: len(values)]
    return table._replace(values=values)
