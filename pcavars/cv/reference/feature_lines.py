"""The lines that compute a model's features, where those are not coordinates."""

import re

import numpy as np

from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import projector_of
from pcavars.cv.reference.reference import Reference, meaning_of
from pcavars.cv.spaces.spaces import Arguments, Coordinates, Internal
from pcavars.io.formats.language.plumed_input import is_defined
from pcavars.io.formats.language.script import LABEL, Script, number, serials
from pcavars.support.errors import listing

# Labels that our own lines use, and the words that a REMARK reserves.
_OURS = re.compile(
    r"((pc|tic|eig|along|sin_|cos_|wrapped_|from_centre_)\d+|residual(_squared)?|distance_squared|pca|cv(_idle)?|(pb)?metad|opes|umbrella"
    r"|steer(_\w+)?|wall|grid_(low|high)|energy_unit|TYPE|ARG)(\..*)?"
)


def feature_labels(script: Script, model: Model) -> tuple[str, ...]:
    """Add the lines, and return the label of each feature."""
    space = model.space
    assert not isinstance(space, Coordinates)
    return _internal(script, space) if isinstance(space, Internal) else _arguments(script, space, model.labels)


def argument_labels(names: tuple[str, ...], prefix: str = "", scores: tuple[str, ...] = ()) -> list[str]:
    """The labels under which the user must define arguments: their own names, unless taken by us or the `scores`."""
    labels: list[str] = []
    for name in names:
        label = name
        bare = name.removeprefix(prefix)
        if not LABEL.fullmatch(name) or (name.startswith(prefix) and (_OURS.fullmatch(bare) or bare in scores)):
            label = "arg_" + re.sub(r"[^A-Za-z0-9_]", "_", name)
            while label in labels or label in names:
                label += "_"
        labels.append(label)
    return labels


def asked_arguments(source: Model | Reference, prefix: str) -> list[str]:
    """The labels that the user must define for this source; none unless it has arguments."""
    names = projector_of(source).argument_names if isinstance(source, Model) else meaning_of(source).argument_keys
    return argument_labels(names, prefix, source.labels if isinstance(source, Model) else ())


def ask_for_arguments(script: Script, names: tuple[str, ...], scores: tuple[str, ...] = ()) -> list[str]:
    labels = argument_labels(names, script.prefix, scores)
    renamed = [f"{name} as {label}" for name, label in zip(names, labels, strict=True) if name != label]
    if not all(is_defined(label, script.labels) for label in labels):
        script.comment(
            f"Define these above this line (--include does that), as in the run that printed them: "
            f"{listing(names, 50)}."
            + (f" Where a name is taken or is no label, define {listing(renamed, 50)}." if renamed else "")
        )
    return labels


def add_whole_molecules(script: Script, space: Coordinates | Internal) -> None:
    script.comment("Make the molecules whole, in steps that stay below half the box.")
    script.lines.append(f"WHOLEMOLECULES ENTITY0={serials(space.selection.indices[space.walk])}")


def _internal(script: Script, space: Internal) -> tuple[str, ...]:
    if space.periodic and len(space.walk):
        add_whole_molecules(script, space)
    script.comment("The features.")
    numbers, flag = space.selection.table["index"] + 1, "" if space.periodic else " NOPBC"
    notes, labels, whole_pairs = space.descriptions, [], set(space.whole_pairs.tolist())
    for n, (first, second) in enumerate(numbers[space.pairs]):
        line = f"DISTANCE ATOMS={first},{second}{' NOPBC' if n in whole_pairs else flag}"
        labels.append(script.action(f"dist{n + 1}", line, notes[n]))
    for n, atoms in enumerate(numbers[space.quadruples]):
        note = notes[len(labels)].removeprefix("sin ")
        angle = script.action(f"angle{n + 1}", f"TORSION ATOMS={','.join(map(str, atoms))}{flag}", note)
        labels += [script.custom(f"{f}{n + 1}", [angle], f"{f}(x)") for f in ("sin", "cos")]
    contacts = space.contacts
    for n, (groups, radius, (nn, mm)) in enumerate(
        zip(contacts.groups(), contacts.radii, contacts.powers, strict=True)
    ):
        first, second = (serials(numbers[group] - 1) for group in groups)
        switch = f"RATIONAL R_0={number(radius / script.units.length)} NN={nn} MM={mm}"  # unlike R_0 alone, no cutoff
        line = f"COORDINATION GROUPA={first} GROUPB={second} SWITCH={{{switch}}}{flag}"
        labels.append(script.action(f"contact{n + 1}", line, notes[len(labels)]))
    return tuple(labels)


def _arguments(script: Script, space: Arguments, scores: tuple[str, ...]) -> tuple[str, ...]:
    labels = []
    asked = ask_for_arguments(script, space.names, scores)
    for n, (label, period) in enumerate(zip(asked, space.periods, strict=True)):
        if not period:
            labels.append(label)
            continue
        rate = number(2 * np.pi / period)
        phase = "x" if rate == "1" else f"{rate}*x"
        labels += [script.custom(f"{f}_{n + 1}", [label], f"{f}({phase})") for f in ("sin", "cos")]
    return tuple(labels)
