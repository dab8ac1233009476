"""The lines of the PCARMSD action, which fits all its atoms alike and yet can express any weights.

The fit with weights a onto a target r, centred on them, is the same rotation as the plain fit onto the positions
a_i r_i. Those become the "average". The centres differ, which no vector notices since each sums to zero.
"""

from dataclasses import replace

import numpy as np

from pcavars.cv.reference.export import LinearForm, rotationally_fitted
from pcavars.cv.reference.repair import scaled_to_fill_columns
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.io.formats.language.script import Term
from pcavars.io.formats.structures.reference_pdb import format_frames
from pcavars.plumed.actions.basis import Basis


def add_pcarmsd(basis: Basis, forms: list[LinearForm], is_offset: bool) -> list[list[Term]]:
    """Add a PCARMSD action, with its files, that projects the fitted atoms on the direction of each linear form.

    `is_offset` marks the one further form that the residual may need, which gets its own label and file.

    Returns:
        For each form, the terms whose sum is the projection on its unit vector.
    """
    script = basis.script
    space = rotationally_fitted(basis.export.model)
    if is_offset:
        name = "shift"
        vectors_file = "pcarmsd-offset.pdb"
    else:
        name = "pca"
        vectors_file = "pcarmsd-vectors.pdb"
    average, *vectors = (replace(frame, type="") for frame in basis.export.atom_frames(forms))
    average_to_target = np.zeros_like(space.target)
    if np.ptp(space.fit_weights) > 0:
        weighted_target, _ = scaled_to_fill_columns(space.shares[:, None] * space.centred_target)
        remarks = (*average.remarks, "Not a structure: the fit target times the fit weights")
        average = replace(average, positions=weighted_target, occupancy=average.beta, remarks=remarks)
        average_to_target = space.centred_target - (weighted_target - weighted_target.mean(axis=0))
    average_path = script.file("pcarmsd-average.pdb", format_frames([average]))
    vectors_path = script.file(vectors_file, format_frames(vectors))
    pcarmsd = script.action(name, f"PCARMSD AVERAGE={average_path} EIGENVECTORS={vectors_path}{basis.options}")

    area_unit = script.units.length**2  # PCARMSD reads its vectors as lengths, and does not normalise them
    projections = []
    for n, form in enumerate(forms):  # PCARMSD counts its components from 0
        value_at_target = float(np.vdot(form.direction, average_to_target)) / area_unit
        factor = area_unit / float(np.linalg.norm(form.direction))
        projections.append([Term(f"{pcarmsd}.eig-{n}", factor, shift=value_at_target)])
    return projections


def reusable_mean_square(basis: Basis) -> str | None:
    """Return the label of PCARMSD's own "residual", if that is the model's mean square distance from its target.

    It then saves an RMSD action. That takes a rotational fit on just the analysed atoms, with no weights or masses;
    for any other model this returns None.
    """
    model = basis.export.model
    space = model.space
    if not isinstance(space, Coordinates) or space.fit != "optimal":
        return None
    if not space.analysed.all() or np.ptp(space.fit_weights) > 0 or np.ptp(model.masses) > 0:
        return None
    return f"{basis.script.prefix}pca.residual"
