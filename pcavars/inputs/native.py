"""The lines that turn the projections of PLUMED's own actions into a Model's scores and residual."""

from typing import NamedTuple

import numpy as np

from pcavars.formats.reference_pdb import format_frames
from pcavars.inputs.basis import Basis, Projection, add_basis
from pcavars.inputs.export import Export, LinearForm
from pcavars.inputs.pcarmsd_lines import add_pcarmsd
from pcavars.inputs.pcavars_lines import add_pcavars
from pcavars.inputs.script import Script
from pcavars.model.model import Model
from pcavars.model.variable import projector_of
from pcavars.support.aliases import Floats

_PROJECTING = {"pcavars": add_pcavars, "pcarmsd": add_pcarmsd}


class Term(NamedTuple):
    """``coefficient * (argument - shift) ^ power``, one summand of a COMBINE."""

    argument: str
    coefficient: float
    shift: float = 0.0
    power: int = 1


def add_model(script: Script, model: Model, action: str) -> None:
    """Define the model's labels and `residual`, with the action "pcavars" or "pcarmsd"."""
    export = Export(model)
    if action == "pcarmsd":
        export.require_pcarmsd()
    basis = add_basis(script, export)
    script.comment(f"{action.upper()} has its own scale and origin. These are the model's scores{_in(model.unit)}.")
    projections = _PROJECTING[action](basis, export.forms, False)
    parts = zip(model.labels, export.forms, projections, export.anchor_scores, strict=True)
    scores = [_add_linear(basis, name, form, projection, constant) for name, form, projection, constant in parts]

    script.comment(f"The distance from the subspace{_in(model.residual_unit)}.")
    if export.spans_everything:
        script.comment("The components span all motions, so it is zero.")
        script.combine("residual", scores[:1], [0.0])
        return
    if basis.features:
        terms = [Term(label, 1.0, mean, 2) for label, mean in zip(basis.features, model.origin, strict=True)]
        terms += _less_the_subspace(basis, scores, np.zeros(len(scores)))
    else:
        terms = _squared_distance_from_anchor(basis)
        terms += _less_the_subspace(basis, scores, export.anchor_scores)
        terms += _offset_to_the_mean(basis, action)
    squared = _add_sum(script, "residual_squared", terms)
    script.action("residual", f"CUSTOM ARG={squared} FUNC=sqrt(max(x,1e-20)) PERIODIC=NO")


def _add_linear(basis: Basis, name: str, form: LinearForm, projection: Projection, constant: float) -> str:
    """A scalar that is the form plus a constant."""
    terms = [Term(projection.argument, form.length * projection.factor)]
    terms += map(Term, basis.centre, form.pull, basis.export.centre)
    # COMBINE has no constant term, so the shift of the largest one takes it.
    slot = int(np.argmax([abs(term.coefficient) for term in terms]))
    carrier = terms[slot]
    if carrier.coefficient:
        terms[slot] = carrier._replace(shift=carrier.shift - constant / carrier.coefficient)
    return _add_sum(basis.script, name, terms)


def _squared_distance_from_anchor(basis: Basis) -> list[Term]:
    script, export = basis.script, basis.export
    path = script.file("structure.pdb", format_frames([export.structure_frame()]))
    mean_square = script.action("msd", f"RMSD REFERENCE={path} TYPE={basis.kind} SQUARED{basis.options}")
    total_mass = export.model.masses.sum() / 3
    of_centre = [Term(axis, total_mass, at, 2) for axis, at in zip(basis.centre, export.centre, strict=False)]
    return [Term(mean_square, total_mass), *of_centre]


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
        along = basis.script.combine(f"along{n}", scores, axis.tolist())
        terms.append(Term(along, -size, axis @ start, 2))
    return terms


def _offset_to_the_mean(basis: Basis, action: str) -> list[Term]:
    if basis.export.offset is None:
        return []
    form, square = basis.export.offset
    basis.script.comment("The mean is not the fit target. This term moves the distance's origin to the mean.")
    (projection,) = _PROJECTING[action](basis, [form], True)
    return [Term(_add_linear(basis, "offset", form, projection, square / 2), 2.0)]


def _add_sum(script: Script, name: str, terms: list[Term]) -> str:
    arguments, coefficients, shifts, powers = zip(*terms, strict=True)
    return script.combine(name, arguments, coefficients, shifts, powers)


def _in(unit: str) -> str:
    return f", in {unit}" if unit else ""
