"""An input without its biases and output, so that each variable's own force can be measured."""

import re
from collections.abc import Sequence

from pcavars.energy.biases.types import is_bias
from pcavars.io.formats.language.plumed_input import OUTPUT, action_of, arguments_of, label_of, needed_labels

_BESIDE_BIASES = re.compile(r"ECV_\w+|REWEIGHT_\w+|FLUSH|COMMITTOR|RESTART|UPDATE_IF")


def quiet_statements(statements: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """Leave out what pushes atoms or writes files, and what depends on that, unless the `wanted` labels need it."""
    needed = needed_labels(statements, wanted)
    used = {source for statement in statements if label_of(statement) in needed for source in _sources(statement)}
    kept: list[str] = []
    dropped: set[str] = set()
    for statement in statements:
        label, action = label_of(statement), action_of(statement)
        is_loud = is_bias(statement) or OUTPUT.fullmatch(action) or _BESIDE_BIASES.fullmatch(action)
        if label not in used and (is_loud or _sources(statement) & dropped):
            dropped.add(label)
        else:
            kept.append(statement)
    return kept


def _sources(statement: str) -> set[str]:
    """The labels of the actions that give its arguments."""
    return {argument.partition(".")[0] for argument in arguments_of(statement)}
