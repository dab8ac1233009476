"""The lines of the PCAVARS action."""

import numpy as np

from pcavars.cv.reference.export import LinearForm, argument_frames
from pcavars.cv.reference.meaning import Meaning
from pcavars.io.formats.language.script import Script, Term
from pcavars.io.formats.structures.reference_pdb import format_frames
from pcavars.plumed.actions.basis import Basis
from pcavars.support.errors import PcavarsError


def add_pcavars(basis: Basis, forms: list[LinearForm], is_offset: bool) -> list[list[Term]]:
    """For each form, the terms of the projection on its unit vector. `is_offset` marks the residual's own form."""
    script, export = basis.script, basis.export
    label, stem, name = ("shift", "shift_eig", "offset.pdb") if is_offset else ("pca", "eig", "reference.pdb")
    if basis.features:
        directions = [form.direction * basis.scales for form in forms]
        frames = argument_frames(basis.features, export.anchor / basis.scales, directions)
        factors = [float(np.linalg.norm(direction)) for direction in directions]  # PCAVARS normalises them
    else:
        frames = export.atom_frames(forms)
        divisor = len(export.model.space.selection) if basis.kind == "OPTIMAL" else 1
        factors = [divisor * script.units.length] * len(forms)
    path = script.file(name, format_frames(frames))
    action = script.action(label, f"PCAVARS REFERENCE={path} TYPE={basis.kind}{basis.options}")
    _note_needs(script, has_atoms=not basis.features)
    return [[Term(_scalar(script, f"{stem}{n}", action, n), factor)] for n, factor in enumerate(factors, 1)]


def add_reference(script: Script, meaning: Meaning, path: str) -> None:
    """PCAVARS on the user's own file, with its eig-i and residual as the scalars pc1, pc2, ... and residual."""
    scale = script.units.length if meaning.has_atoms else 1.0
    if scale != 1 and meaning.argument_keys:
        raise PcavarsError(
            f"{meaning.name} has both atoms and arguments, which PCAVARS would mix otherwise under another length "
            "unit. Use --action python"
        )
    _note_needs(script, meaning.has_atoms)
    options = f" ARG={','.join(meaning.argument_keys)}" if meaning.argument_keys else ""
    options += " NOPBC" if meaning.has_atoms and not meaning.pbc else ""
    script.comment("pc1, pc2, ... and residual are PCAVARS's eig-1, eig-2, ... and residual, in its own scale.")
    label = script.action("pca", f"PCAVARS REFERENCE={path} TYPE={meaning.type}{options}")
    for n in range(1, len(meaning.later) + 1):
        script.combine(f"pc{n}", [Term(_scalar(script, f"eig{n}", label, n), scale)])
    script.combine("residual", [Term(f"{label}.residual", scale)])


def _note_needs(script: Script, has_atoms: bool) -> None:
    charges = " and charges from the engine" if has_atoms else ""
    script.needs.append(f"from 2.10 on, the module mapping{charges}")


def _scalar(script: Script, name: str, action: str, n: int) -> str:
    """From 2.10 on each eig-n is a vector of one element, and in 2.10.1 a bias on two of those gets wrong forces.

    SORT makes it a scalar there. Unlike SUM it exists in earlier versions too, where it changes nothing.
    """
    label = script.action(name, f"SORT ARG={action}.eig-{n}", "makes it a scalar" if n == 1 else "")
    return f"{label}.1"
