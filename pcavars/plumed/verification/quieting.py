"""An input without its biases and output, so that each variable's own force can be measured."""

import re
from collections.abc import Sequence

from pcavars.energy.biases.types import is_bias
from pcavars.io.formats.language.plumed_input import OUTPUT, action_of, arguments_of, label_of, needed_labels

# Actions that only serve a bias, or that steer the run and its output.
_BESIDE_BIASES = re.compile(r"ECV_\w+|REWEIGHT_\w+|FLUSH|COMMITTOR|RESTART|UPDATE_IF")


def quiet_statements(statements: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """Return an input's statements without those that push atoms or write files, and without what depends on those.

    A statement stays in any case if the values with the `wanted` labels take an argument from it.
    """
    needed = needed_labels(statements, wanted)
    indispensable: set[str] = set()
    for statement in statements:
        if label_of(statement) in needed:
            indispensable |= _argument_sources(statement)
    kept: list[str] = []
    dropped: set[str] = set()
    for statement in statements:
        label = label_of(statement)
        if label not in indispensable and (_has_side_effects(statement) or _argument_sources(statement) & dropped):
            dropped.add(label)
        else:
            kept.append(statement)
    return kept


def _has_side_effects(statement: str) -> bool:
    """Return whether a PLUMED statement is a bias or an output, or only serves one."""
    action = action_of(statement)
    return bool(is_bias(statement) or OUTPUT.fullmatch(action) or _BESIDE_BIASES.fullmatch(action))


def _argument_sources(statement: str) -> set[str]:
    """Return the labels of the actions from which a PLUMED statement takes its arguments."""
    return {argument.partition(".")[0] for argument in arguments_of(statement)}
