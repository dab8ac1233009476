"""Projections from actions that every default build of PLUMED has, from 2.8 on, and that ask for no charges."""

from dataclasses import replace

import numpy as np

from pcavars.cv.reference.export import LinearForm
from pcavars.io.formats.language.script import Term, number
from pcavars.io.formats.structures.reference_pdb import Frame, format_frames
from pcavars.plumed.actions.basis import Basis
from pcavars.plumed.actions.pcarmsd import add_pcarmsd

_FAINT_SLOPE = 1e-30  # its energy and force vanish in rounding


def add_stock(basis: Basis, forms: list[LinearForm], is_offset: bool) -> list[list[Term]]:
    """Add the actions of a default build, if any are needed, that project on the direction of each linear form.

    `is_offset` marks the one further form that the residual may need, which gets its own labels and files.

    Returns:
        For each form, the terms whose sum is the projection on its unit vector.
    """
    if basis.features:
        shifts = basis.export.anchor / basis.scales
        return [list(map(Term, basis.features, form.direction * basis.scales, shifts)) for form in forms]
    if basis.kind == "OPTIMAL":
        return add_pcarmsd(basis, forms, is_offset)
    stem = "shift" if is_offset else "pca"
    return _add_unrotated_projections(basis, forms, stem)


def with_wrapped_arguments(basis: Basis) -> Basis:
    """Add lines that take each argument at its image nearest the reference, and return a basis of those images.

    A model that came from a reference file reads its arguments so; for any other model the basis stays as it is.
    Only PLUMED knows whether an argument is periodic, and COMBINE heeds that only from 2.10 on. RESTRAINT always does.
    """
    script = basis.script
    centres = basis.export.model.space.argument_centre
    if len(centres) == 0:
        return basis
    script.comment(
        "Each argument at its image nearest the reference. These restraints only measure: they exert nothing."
    )
    images = []
    for n, (label, centre) in enumerate(zip(basis.features, centres, strict=True), 1):
        # The restraint's energy is its slope times the periodic difference from the centre.
        line = f"RESTRAINT ARG={label} AT={number(centre)} SLOPE={_FAINT_SLOPE}"
        restraint = script.action(f"from_centre_{n}", line)
        image = Term(f"{restraint}.bias", 1 / _FAINT_SLOPE, shift=-centre * _FAINT_SLOPE)
        images.append(script.combine(f"wrapped_{n}", [image]))
    return replace(basis, features=tuple(images))


def _add_unrotated_projections(basis: Basis, forms: list[LinearForm], stem: str) -> list[list[Term]]:
    """Project centred atoms on each form's direction by two RMSD actions, whose labels begin with `stem`.

    For N centred positions q, the mean square distances from -v and from a vector v differ by 4 v.q / N.

    Returns:
        For each form, the terms whose sum is the projection on its unit vector.
    """
    anchor, *vectors = basis.export.atom_frames(forms)
    centred_anchor = anchor.positions - anchor.positions.mean(axis=0)
    # From the difference of the two mean squares, in the input's units, to v.q in nm^2.
    to_dot_product = basis.script.units.length**2 * (len(anchor.atoms) / 4)
    projections: list[list[Term]] = []
    for n, (form, vector) in enumerate(zip(forms, vectors, strict=True), 1):
        if form.length == 0:  # a pure translation, which the centre gives
            projections.append([])
            continue
        from_minus = _add_mean_square(basis, f"{stem}{n}", "minus", replace(vector, positions=-vector.positions))
        from_plus = _add_mean_square(basis, f"{stem}{n}", "plus", vector)
        difference_at_anchor = float(np.vdot(form.direction, centred_anchor)) / to_dot_product
        factor = to_dot_product / float(np.linalg.norm(form.direction))
        projections.append([Term(from_minus, factor, shift=difference_at_anchor), Term(from_plus, -factor)])
    return projections


def _add_mean_square(basis: Basis, name: str, side: str, frame: Frame) -> str:
    """Add the atoms' mean square distance from `frame`, centred but not rotated, and return its label.

    The label is NAME_SIDE, and the frame goes into the file NAME-SIDE.pdb.
    """
    script = basis.script
    path = script.file(f"{name}-{side}.pdb", format_frames([replace(frame, type="SIMPLE")]))
    return script.action(f"{name}_{side}", f"RMSD REFERENCE={path} TYPE=SIMPLE SQUARED{basis.options}")
