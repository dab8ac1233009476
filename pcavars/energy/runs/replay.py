"""A table from plumed driver has the frames of another run. The tables that it read show what acted on those."""

from collections.abc import Callable, Sequence

import numpy as np

from pcavars.energy.biases.types import stated_actions
from pcavars.energy.records.columns import bias_components
from pcavars.energy.records.description import Description
from pcavars.energy.records.scene import Scene
from pcavars.io.formats.language.action import Action
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.support.errors import PcavarsError


def follow_replay(scene: Scene, description: Description, describe: Callable[[Colvar], Sequence[Description]]) -> None:
    """Join the bias columns that the analysis left behind, and refuse a bias of the first run that has none."""
    scene.assumptions.append(
        f"{description.file} only analyses a trajectory. No bias but those listed here is taken to have acted on that."
    )
    stated = stated_actions(description, scene.table)
    for path in dict.fromkeys(
        path for reader in description.named("READ") for path in scene.places(reader.word("FILE"))
    ):
        source = scene.request.files.table(path, keep_repeats=False)
        firsts = [action for first_run in describe(source)[:1] for action in stated_actions(first_run, source)]
        # The analysis may repeat a bias under another label, as a frozen METAD does.
        repeated = {first.label for first in firsts if any(_is_like(first, action) for action in stated)}
        repeated |= {action.label for action in stated} | set(bias_components(scene.table.names))
        left = {
            label: components for label, components in bias_components(source.names).items() if label not in repeated
        }
        for action in (first for first in firsts if first.label not in {*left, *repeated}):
            if not scene.request.keeps(action):
                raise PcavarsError(
                    f"{scene.table.file} was computed from {path}, on which {action.title} acted, and neither table "
                    f"has its energy. Pass --input {action.source}, or leave it in with --keep {action.handle}"
                )
            scene.left_in.append(action)
        if left:
            others = {name for components in bias_components(source.names).values() for name in components.values()}
            wanted = {name for components in left.values() for name in components.values()}
            slots = [slot for slot, name in enumerate(source.names) if name in wanted or name not in others]
            names = tuple(source.names[slot] for slot in slots)
            scene.table = _on_clock_of(source, scene.table)
            scene.join(source._replace(names=names, values=source.values[:, slots], periods=source.periods[slots]))


def _is_like(first: Action, second: Action) -> bool:
    return first.name == second.name and len(first.arguments) == len(second.arguments)


def _on_clock_of(source: Colvar, table: Colvar) -> Colvar:
    """The driver takes one row a step, and may count the time anew. The hills go by the first run's clock."""
    if not 0 <= len(source.values) - len(table.values) <= 1 or table.times is None or source.times is None:
        return table
    values = np.array(table.values)
    values[:, table.names.index("time")] = source.times[: len(values)]
    return table._replace(values=values)
