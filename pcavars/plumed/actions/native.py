"""The lines that turn the projections of PLUMED's own actions into a Model's scores and residual."""

import numpy as np

from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import projector_of
from pcavars.cv.reference.export import Export, LinearForm, rotationally_fitted
from pcavars.io.formats.language.script import Script, Term
from pcavars.io.formats.structures.reference_pdb import format_frames
from pcavars.plumed.actions.basis import Basis, add_basis
from pcavars.plumed.actions.pcarmsd import add_pcarmsd, own_mean_square
from pcavars.plumed.actions.pcavars import add_pcavars
from pcavars.plumed.actions.stock import add_stock, with_wrapped_arguments
from pcavars.support.aliases import Floats

_PROJECTING = {"stock": add_stock, "pcavars": add_pcavars, "pcarmsd": add_pcarmsd}


def add_model(script: Script, model: Model, action: str) -> None:
    """Define the model's labels and `residual`, with the action "stock", "pcavars" or "pcarmsd"."""
    export = Export(model)
    if action == "pcarmsd":
        rotationally_fitted(model)
    basis = add_basis(script, export)
    if action == "stock":
        basis = with_wrapped_arguments(basis)
    script.comment(f"The model's scores{_in(model.unit)}. COMBINE gives them their scale and origin.")
    projections = _PROJECTING[action](basis, export.forms, False)
    parts = zip(model.labels, export.forms, projections, export.anchor_scores, strict=True)
    scores = [_add_linear(basis, name, form, projection, constant) for name, form, projection, constant in parts]

    script.comment(f"The distance from the subspace{_in(model.residual_unit)}.")
    if export.spans_everything:
        script.comment("The components span all motions, so it is zero.")
        script.combine("residual", [Term(scores[0], 0.0)])
        return
    if basis.features:
        features = zip(basis.features, basis.scales, model.origin, strict=True)
        terms = [Term(label, scale**2, mean / scale, 2) for label, scale, mean in features]
        terms += _less_the_subspace(basis, scores, np.zeros(len(scores)))
    else:
        terms = _squared_distance_from_anchor(basis, action)
        terms += _less_the_subspace(basis, scores, export.anchor_scores)
        terms += _offset_to_the_mean(basis, action)
    script.custom("residual", [script.combine("residual_squared", terms)], "sqrt(max(x,1e-20))")


def _add_linear(basis: Basis, name: str, form: LinearForm, projection: list[Term], constant: float) -> str:
    """A scalar that is the form plus a constant, from the terms of the projection on the form's unit vector."""
    terms = [term._replace(coefficient=form.length * term.coefficient) for term in projection]
    terms += _centre_terms(basis, form.pull, 1)
    # COMBINE has no constant term, so the shift of the largest one takes it.
    slot = int(np.argmax([abs(term.coefficient) for term in terms]))
    carrier = terms[slot]
    if carrier.coefficient:
        terms[slot] = carrier._replace(shift=carrier.shift - constant / carrier.coefficient)
    return basis.script.combine(name, terms)


def _centre_terms(basis: Basis, coefficients: Floats, power: int) -> list[Term]:
    """The `coefficients` (3,) times a power of the centre's displacement in nm; none for a model with a fit."""
    length = basis.script.units.length
    axes = zip(basis.centre, coefficients, basis.export.centre, strict=False)
    return [Term(axis, coefficient * length**power, at / length, power) for axis, coefficient, at in axes]


def _squared_distance_from_anchor(basis: Basis, action: str) -> list[Term]:
    script, export = basis.script, basis.export
    mean_square = None if action == "pcavars" else own_mean_square(basis)
    if mean_square is None:
        path = script.file("structure.pdb", format_frames([export.structure_frame()]))
        mean_square = script.action("msd", f"RMSD REFERENCE={path} TYPE={basis.kind} SQUARED{basis.options}")
    total_mass = export.model.masses.sum() / 3
    return [Term(mean_square, total_mass * script.units.length**2), *_centre_terms(basis, np.full(3, total_mass), 2)]


def _less_the_subspace(basis: Basis, scores: list[str], start: Floats) -> list[Term]:
    """Minus the squared distance, within the subspace, from the point whose scores are `start` (k,)."""
    gram = projector_of(basis.export.model).gram
    diagonal = np.diag(gram)
    is_orthogonal = np.allclose(gram, np.diag(diagonal), rtol=0, atol=1e-12 * diagonal.min())
    if is_orthogonal:
        return [Term(label, -size, shift, 2) for label, size, shift in zip(scores, diagonal, start, strict=True)]
    sizes, axes = np.linalg.eigh(gram)
    terms = []
    for n, (size, axis) in enumerate(zip(sizes, axes.T, strict=True), 1):
        along = basis.script.combine(f"along{n}", map(Term, scores, axis))
        terms.append(Term(along, -size, axis @ start, 2))
    return terms


def _offset_to_the_mean(basis: Basis, action: str) -> list[Term]:
    if basis.export.offset is None:
        return []
    form, square = basis.export.offset
    basis.script.comment("The mean is not the fit target. This term moves the distance's origin to the mean.")
    (projection,) = _PROJECTING[action](basis, [form], True)
    return [Term(_add_linear(basis, "offset", form, projection, square / 2), 2.0)]


def _in(unit: str) -> str:
    return f", in {unit}" if unit else ""
