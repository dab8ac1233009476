"""The lines that turn the projections of PLUMED's own actions into a Model's scores and residual.

PLUMED measures from the *anchor*, which is the first frame of its reference file. The model measures from its mean.
"""

import numpy as np

from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import projector_of
from pcavars.cv.reference.export import Export, LinearForm, rotationally_fitted
from pcavars.io.formats.language.script import Script, Term
from pcavars.io.formats.structures.reference_pdb import format_frames
from pcavars.plumed.actions.basis import Basis, add_basis
from pcavars.plumed.actions.pcarmsd import add_pcarmsd, reusable_mean_square
from pcavars.plumed.actions.pcavars import add_pcavars
from pcavars.plumed.actions.stock import add_stock, with_wrapped_arguments
from pcavars.support.aliases import Floats

# For each --action, the function that adds its projections.
_ADD_PROJECTIONS = {"stock": add_stock, "pcavars": add_pcavars, "pcarmsd": add_pcarmsd}


def add_model(script: Script, model: Model, action: str) -> None:
    """Add the lines that define a model's scores and `residual`, by the `action` "stock", "pcavars" or "pcarmsd"."""
    export = Export(model)
    if action == "pcarmsd":
        rotationally_fitted(model)  # raises for a model that PCARMSD cannot express
    basis = add_basis(script, export)
    if action == "stock":
        basis = with_wrapped_arguments(basis)

    script.comment(f"The model's scores{_unit_clause(model.unit)}. COMBINE gives them their scale and origin.")
    projections = _ADD_PROJECTIONS[action](basis, export.forms, is_offset=False)
    parts = zip(model.labels, export.forms, projections, export.anchor_scores, strict=True)
    scores = [_add_linear(basis, name, form, projection, constant) for name, form, projection, constant in parts]

    script.comment(f"The distance from the subspace{_unit_clause(model.residual_unit)}.")
    _add_residual(basis, scores, action)


def _add_residual(basis: Basis, scores: list[str], action: str) -> None:
    """Add `residual`, the distance from the model's subspace: the whole distance, less the part within the subspace.

    `scores` are the labels of the model's scores, and `action` is the `--action` that computes them.
    """
    script = basis.script
    export = basis.export
    if export.spans_everything:
        script.comment("The components span all motions, so it is zero.")
        script.combine("residual", [Term(scores[0], 0.0)])
        return
    if basis.features:
        features = zip(basis.features, basis.scales, export.model.origin, strict=True)
        terms = [Term(label, scale**2, shift=mean / scale, power=2) for label, scale, mean in features]
        terms += _minus_square_in_subspace(basis, scores, np.zeros(len(scores)))
    else:
        terms = _squared_distance_from_anchor(basis, action)
        terms += _minus_square_in_subspace(basis, scores, export.anchor_scores)
        terms += _shift_from_anchor_to_mean(basis, action)
    square = script.combine("residual_squared", terms)
    script.custom("residual", [square], "sqrt(max(x,1e-20))")


def _add_linear(basis: Basis, name: str, form: LinearForm, projection: list[Term], constant: float) -> str:
    """Add a COMBINE whose value is a linear form plus a constant, and return its label.

    Args:
        basis: The input, with the model's atoms or features.
        name: The label, without the prefix.
        form: A linear function of the displacement from the anchor.
        projection: The terms whose sum is the projection of that displacement on the form's unit vector.
        constant: The value at the anchor.
    """
    terms = [term._replace(coefficient=form.length * term.coefficient) for term in projection]
    terms += _centre_terms(basis, form.pull, power=1)
    # COMBINE has no constant term, so the shift of the largest one takes it.
    slot = int(np.argmax([abs(term.coefficient) for term in terms]))
    largest = terms[slot]
    if largest.coefficient != 0:
        terms[slot] = largest._replace(shift=largest.shift - constant / largest.coefficient)
    return basis.script.combine(name, terms)


def _centre_terms(basis: Basis, coefficients: Floats, power: int) -> list[Term]:
    """Return a term for each of x, y and z: its coefficient times a `power` of the centre's displacement in nm.

    The displacement is that of the atoms' centre from the anchor's. A model with a fit has no such terms.
    """
    length = basis.script.units.length
    axes = zip(basis.centre, coefficients, basis.export.centre, strict=False)
    return [
        Term(label, coefficient * length**power, shift=anchor_position / length, power=power)
        for label, coefficient, anchor_position in axes
    ]


def _squared_distance_from_anchor(basis: Basis, action: str) -> list[Term]:
    """Return the terms of the atoms' squared distance from the anchor, weighted by the model's masses.

    This adds an RMSD action, unless the one that `action` uses for the projections gives the same value.
    """
    script = basis.script
    export = basis.export
    mean_square = None
    if action != "pcavars":
        mean_square = reusable_mean_square(basis)
    if mean_square is None:
        path = script.file("structure.pdb", format_frames([export.structure_frame()]))
        mean_square = script.action("msd", f"RMSD REFERENCE={path} TYPE={basis.kind} SQUARED{basis.options}")
    total_mass = export.model.masses.sum() / 3  # the model has each atom's mass for x, y and z
    about_centre = Term(mean_square, total_mass * script.units.length**2)
    return [about_centre, *_centre_terms(basis, np.full(3, total_mass), power=2)]


def _minus_square_in_subspace(basis: Basis, scores: list[str], start: Floats) -> list[Term]:
    """Return the terms of minus the squared distance, within the model's subspace, from a point in it.

    `scores` are the labels of the k scores, and `start` (k,) their values at that point. For components that are not
    orthogonal, this adds a COMBINE along each principal axis of their Gram matrix.
    """
    gram = projector_of(basis.export.model).gram
    diagonal = np.diag(gram)
    is_orthogonal = np.allclose(gram, np.diag(diagonal), rtol=0, atol=1e-12 * diagonal.min())
    if is_orthogonal:
        components = zip(scores, diagonal, start, strict=True)
        return [Term(label, -squared_norm, shift, power=2) for label, squared_norm, shift in components]
    eigenvalues, axes = np.linalg.eigh(gram)
    terms = []
    for n, (eigenvalue, axis) in enumerate(zip(eigenvalues, axes.T, strict=True), 1):
        along_axis = basis.script.combine(f"along{n}", map(Term, scores, axis))
        terms.append(Term(along_axis, -eigenvalue, shift=axis @ start, power=2))
    return terms


def _shift_from_anchor_to_mean(basis: Basis, action: str) -> list[Term]:
    """Return the term that turns a squared residual measured from the anchor into one measured from the mean.

    It takes one more projection, which this adds by `action`. No term is needed if the anchor lies in the subspace.
    """
    if basis.export.offset is None:
        return []
    form, squared_offset = basis.export.offset
    basis.script.comment("The mean is not the fit target. This term moves the distance's origin to the mean.")
    (projection,) = _ADD_PROJECTIONS[action](basis, [form], is_offset=True)
    # |d + s|^2 = |d|^2 + 2 (s.d + |s|^2 / 2), for the displacement d and the anchor's offset s.
    offset = _add_linear(basis, "offset", form, projection, squared_offset / 2)
    return [Term(offset, 2.0)]


def _unit_clause(unit: str) -> str:
    """Return ", in UNIT" for a comment, or nothing for a value without a unit."""
    if not unit:
        return ""
    return f", in {unit}"
