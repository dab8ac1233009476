"""The flags of `pcavars build` that choose features in place of coordinates."""

import argparse
from typing import TYPE_CHECKING, Any

from pcavars.cli import values
from pcavars.cli.options import Options, Parser

if TYPE_CHECKING:
    from pcavars.cv.model.model import Model

_MOST_DESCRIBED = 8
_ATOMS_OF_A_FEATURE = {"dihedrals": 4, "distances": 2, "contacts": 2}


def add_flags(parser: Parser) -> None:
    """Add the group of flags that choose features."""
    group = parser.add_argument_group("features in place of coordinates (atoms count from 1, as in PLUMED)")
    repeatable: dict[str, Any] = {"nargs": "*", "action": "extend"}
    group.add_argument(
        "--dihedrals",
        **repeatable,
        type=values.torsion,
        metavar="I,J,K,L",
        help=(
            "use the sine and cosine of dihedral angles, given as four atoms, by names such as chi1 or alpha, or as "
            "rotatable for all rotatable bonds (without a value: phi psi)"
        ),
    )
    group.add_argument(
        "--distances",
        **repeatable,
        type=values.positives,
        metavar="I,J",
        help="use the distances of these pairs of atoms (without a value: all pairs of the selection)",
    )
    group.add_argument(
        "--columns",
        type=values.names,
        metavar="A,B",
        help="use these columns of COLVAR files (default: all but the time and the biases)",
    )
    group.add_argument(
        "--contacts",
        **repeatable,
        type=values.positives,
        metavar="I,J",
        help="use the smooth contacts of these pairs of atoms (without a value: all pairs of the selection)",
    )
    group.add_argument(
        "--coordination",
        nargs=2,
        action="append",
        metavar="SEL",
        help="use the coordination number between two selections as one feature; may be repeated",
    )
    group.add_argument(
        "--switch",
        type=_switch,
        metavar="R0[,NN[,MM]]",
        help=(
            "the switching function of contacts: its radius in nm and its exponents (default: 0.45,6,12, or 0.8,6,12 "
            "between C-alpha atoms)"
        ),
    )
    group.add_argument(
        "--centres",
        nargs=2,
        action="append",
        metavar="SEL",
        help="use the distance between the centres of mass of two selections as one feature; may be repeated",
    )
    group.add_argument(
        "--native-contacts",
        action="append",
        metavar="STRUCTURE",
        help=(
            "use the share Q of this structure's contacts that are formed as one feature, among the heavy atoms of "
            "--select (default: the whole protein or nucleic acid); may be repeated"
        ),
    )
    group.add_argument(
        "--max-features",
        type=values.positive,
        metavar="K",
        help="keep only the K features that best reproduce the components, to make PLUMED faster",
    )


def refuse_contradictions(options: Options) -> None:
    """End with a usage error if the flags of the features do not fit together."""
    if options.switch and options.contacts is None and not options.coordination:
        options.usage_error("--switch goes with --contacts or --coordination")
    for flag, size in _ATOMS_OF_A_FEATURE.items():
        listed = _listed_atoms(getattr(options, flag) or [])
        if any(len(atoms) != size for atoms in listed):
            options.usage_error(f"--{flag} takes groups of {size} atoms, joined by commas")


def requested_features(options: Options) -> list[Any]:
    """Turn the flags into the list of requests, such as `Distances` and `Dihedrals`, that an estimator takes."""
    from pcavars.cv.features.requests import Centres, Contacts, Dihedrals, Distances, NativeContacts

    features: list[Any] = []
    if options.distances is not None:
        features.append(Distances(_listed_atoms(options.distances) or None))

    if options.dihedrals is not None:
        listed = _listed_atoms(options.dihedrals)
        names = [entry for entry in options.dihedrals if isinstance(entry, str)]
        if listed or not names:
            features.append(Dihedrals(listed or None))
        if names:
            features.append(Dihedrals(",".join(names)))

    switch = options.switch or {}
    if options.contacts is not None:
        features.append(Contacts(_listed_atoms(options.contacts) or None, **switch))
    for selections in options.coordination or ():
        features.append(Contacts(groups=tuple(selections), **switch))
    for selections in options.centres or ():
        features.append(Centres(*selections))
    for structure in options.native_contacts or ():
        features.append(NativeContacts(structure))
    return features


def feature_lines(model: "Model") -> list[str]:
    """Say what each feature of a model is, if it has few; and for a single one, how the score follows from it."""
    from pcavars.cv.spaces.internal import Internal

    space = model.space
    if not isinstance(space, Internal) or space.size > _MOST_DESCRIBED:
        return []
    lines = [f"{name}: {text}" for name, text in zip(space.column_names, space.descriptions, strict=True)]
    if space.size == 1:
        factor = model.components[0, 0]
        score = f"{space.column_names[0]} {'+' if model.origin[0] < 0 else '-'} {abs(model.origin[0]):.6g}"
        if factor != 1:
            score = f"{factor:.6g} * ({score})"
        lines.append(f"{model.labels[0]} = {score}")
    return lines


def _listed_atoms(entries: list[str | list[int]]) -> list[list[int]]:
    """Take the groups of atom numbers among a flag's values, which may also be names, and count their atoms from 0."""
    groups = []
    for entry in entries:
        if not isinstance(entry, str):
            groups.append([serial - 1 for serial in entry])
    return groups


def _switch(text: str) -> dict[str, float]:
    """Read the value of --switch, R0[,NN[,MM]], as the keywords of `Contacts`."""
    radius, *powers = values.names(text) or [""]
    names = ("r0", "nn", "mm")[: 1 + len(powers)]
    try:
        return dict(zip(names, [float(radius), *map(int, powers)], strict=True))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected R0[,NN[,MM]], such as 0.45,6,12; found {text!r}") from None
