"""The lines of the PCARMSD action."""

from dataclasses import replace

import numpy as np

from pcavars.formats.reference_pdb import format_frames
from pcavars.inputs.basis import Basis, Projection
from pcavars.inputs.export import LinearForm


def add_pcarmsd(basis: Basis, forms: list[LinearForm], is_offset: bool) -> list[Projection]:
    """Project on each form: the model's components, or the one that the residual's offset needs."""
    script = basis.script
    label, name = ("shift", "pcarmsd-offset.pdb") if is_offset else ("pca", "pcarmsd-vectors.pdb")
    first, *later = (replace(frame, type="") for frame in basis.export.reference_frames(forms))
    average = script.file("pcarmsd-average.pdb", format_frames([first]))
    vectors = script.file(name, format_frames(later))
    action = script.action(label, f"PCARMSD AVERAGE={average} EIGENVECTORS={vectors}{basis.options}")
    # PCARMSD counts from 0, and does not normalise its vectors.
    return [Projection(f"{action}.eig-{n}", 1 / float(np.linalg.norm(form.direction))) for n, form in enumerate(forms)]
