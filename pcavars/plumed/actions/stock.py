"""Projections from actions that every default build of PLUMED has, from 2.8 on, and that ask for no charges."""

from dataclasses import replace

import numpy as np

from pcavars.cv.reference.export import LinearForm
from pcavars.cv.spaces.arguments import Arguments
from pcavars.io.formats.language.script import Term, number
from pcavars.io.formats.structures.reference_pdb import format_frames
from pcavars.plumed.actions.basis import Basis
from pcavars.plumed.actions.pcarmsd import add_pcarmsd

_FAINT = 1e-30  # a slope whose energy and force vanish in rounding


def add_stock(basis: Basis, forms: list[LinearForm], is_offset: bool) -> list[list[Term]]:
    """For each form, the terms of the projection on its unit vector. `is_offset` marks the residual's own form."""
    if basis.features:
        shifts = basis.export.anchor / basis.scales
        return [list(map(Term, basis.features, form.direction * basis.scales, shifts)) for form in forms]
    if basis.kind == "OPTIMAL":
        return add_pcarmsd(basis, forms, is_offset)
    return _without_rotation(basis, forms, "shift" if is_offset else "pca")


def with_wrapped_arguments(basis: Basis) -> Basis:
    """Take each argument at its image nearest the reference, as a model that came from a reference file does.

    Only PLUMED knows whether one is periodic, and COMBINE heeds that only from 2.10 on. RESTRAINT always does.
    """
    script, space = basis.script, basis.export.model.space
    if not isinstance(space, Arguments) or not len(space.centre):
        return basis
    script.comment(
        "Each argument at its image nearest the reference. These restraints only measure: they exert nothing."
    )
    wrapped = []
    for n, (label, centre) in enumerate(zip(basis.features, space.centre, strict=True), 1):
        difference = script.action(f"from_centre_{n}", f"RESTRAINT ARG={label} AT={number(centre)} SLOPE={_FAINT}")
        wrapped.append(script.combine(f"wrapped_{n}", [Term(f"{difference}.bias", 1 / _FAINT, -centre * _FAINT)]))
    return replace(basis, features=tuple(wrapped))


def _without_rotation(basis: Basis, forms: list[LinearForm], label: str) -> list[list[Term]]:
    """For N centred positions q, the mean square distances from a vector v and from -v differ by 4 v.q / N."""
    script = basis.script
    anchor, *vectors = basis.export.atom_frames(forms)
    area = script.units.length**2
    projections: list[list[Term]] = []
    for n, (form, vector) in enumerate(zip(forms, vectors, strict=True), 1):
        if not form.length:  # a pure translation, which the centre gives
            projections.append([])
            continue
        squares = []
        for side, sign in (("minus", -1), ("plus", 1)):
            frame = replace(vector, positions=sign * vector.positions, type="SIMPLE")
            path = script.file(f"{label}{n}-{side}.pdb", format_frames([frame]))
            squares.append(
                script.action(f"{label}{n}_{side}", f"RMSD REFERENCE={path} TYPE=SIMPLE SQUARED{basis.options}")
            )
        per_square = len(anchor.atoms) / 4
        at_anchor = float(np.vdot(form.direction, anchor.positions - anchor.positions.mean(axis=0)))
        factor = area * per_square / float(np.linalg.norm(form.direction))
        projections.append([Term(squares[0], factor, at_anchor / (area * per_square)), Term(squares[1], -factor)])
    return projections
