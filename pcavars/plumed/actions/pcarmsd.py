"""The lines of the PCARMSD action, which fits all its atoms alike and yet can express any weights.

The fit with weights a onto a target r, centred on them, is the same rotation as the plain fit onto the positions
a_i r_i. Those become the "average". The centres differ, which no vector notices since each sums to zero.
"""

from dataclasses import replace

import numpy as np

from pcavars.cv.reference.export import LinearForm, rotationally_fitted
from pcavars.cv.reference.repair import filling_columns
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.io.formats.language.script import Term
from pcavars.io.formats.structures.reference_pdb import format_frames
from pcavars.plumed.actions.basis import Basis


def add_pcarmsd(basis: Basis, forms: list[LinearForm], is_offset: bool) -> list[list[Term]]:
    """For each form, the terms of the projection on its unit vector. `is_offset` marks the residual's own form."""
    script, space = basis.script, rotationally_fitted(basis.export.model)
    label, name = ("shift", "pcarmsd-offset.pdb") if is_offset else ("pca", "pcarmsd-vectors.pdb")
    average, *vectors = (replace(frame, type="") for frame in basis.export.atom_frames(forms))
    to_target = np.zeros_like(space.target)
    if np.ptp(space.fit_weights):
        weighted, _ = filling_columns(space.shares[:, None] * space.centred_target)
        remarks = (*average.remarks, "Not a structure: the fit target times the fit weights")
        average = replace(average, positions=weighted, occupancy=average.beta, remarks=remarks)
        to_target = space.centred_target - (weighted - weighted.mean(axis=0))
    files = f"AVERAGE={script.file('pcarmsd-average.pdb', format_frames([average]))}"
    files += f" EIGENVECTORS={script.file(name, format_frames(vectors))}"
    action = script.action(label, f"PCARMSD {files}{basis.options}")

    area = script.units.length**2  # PCARMSD reads its vectors as lengths, and does not normalise them
    terms = []
    for n, form in enumerate(forms):  # it counts from 0
        at_target = float(np.vdot(form.direction, to_target)) / area
        terms.append([Term(f"{action}.eig-{n}", area / float(np.linalg.norm(form.direction)), at_target)])
    return terms


def own_mean_square(basis: Basis) -> str | None:
    """PCARMSD's own residual, where that is the model's mean square distance from the target and saves an RMSD."""
    model = basis.export.model
    space = model.space
    if not isinstance(space, Coordinates) or space.fit != "optimal":
        return None
    is_plain = space.analysed.all() and not np.ptp(space.fit_weights) and not np.ptp(model.masses)
    return f"{basis.script.prefix}pca.residual" if is_plain else None
