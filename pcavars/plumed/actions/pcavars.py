"""The lines of the PCAVARS action."""

import numpy as np

from pcavars.cv.reference.export import LinearForm, argument_frames
from pcavars.cv.reference.meaning import Meaning
from pcavars.io.formats.language.script import Script, Term
from pcavars.io.formats.structures.reference_pdb import format_frames
from pcavars.plumed.actions.basis import Basis
from pcavars.support.errors import PcavarsError


def add_pcavars(basis: Basis, forms: list[LinearForm], is_offset: bool) -> list[list[Term]]:
    """Add a PCAVARS action, with its file, that projects the atoms or features on the direction of each linear form.

    `is_offset` marks the one further form that the residual may need, which gets its own labels and file.

    Returns:
        For each form, the terms whose sum is the projection on its unit vector.
    """
    script = basis.script
    export = basis.export
    if is_offset:
        name = "shift"
        scalar_stem = "shift_eig"
        file_name = "offset.pdb"
    else:
        name = "pca"
        scalar_stem = "eig"
        file_name = "reference.pdb"
    if basis.features:
        directions = [form.direction * basis.scales for form in forms]
        frames = argument_frames(basis.features, export.anchor / basis.scales, directions)
        factors = [float(np.linalg.norm(direction)) for direction in directions]  # PCAVARS normalises them
    else:
        frames = export.atom_frames(forms)
        factor = script.units.length
        if basis.kind == "OPTIMAL":  # PCAVARS then divides by the number of atoms
            factor *= len(export.model.space.selection)
        factors = [factor] * len(forms)
    path = script.file(file_name, format_frames(frames))
    pcavars = script.action(name, f"PCAVARS REFERENCE={path} TYPE={basis.kind}{basis.options}")
    _note_requirements(script, has_atoms=not basis.features)
    projections = []
    for n, factor in enumerate(factors, 1):
        scalar = _add_scalar(script, f"{scalar_stem}{n}", pcavars, n)
        projections.append([Term(scalar, factor)])
    return projections


def add_reference(script: Script, meaning: Meaning, path: str) -> None:
    """Add PCAVARS on the user's own reference file, with its eig-i and residual as pc1, pc2, ... and residual.

    `meaning` is how PLUMED understands that file, and `path` is where the input finds it.
    """
    scale = script.units.length if meaning.has_atoms else 1.0
    if scale != 1 and meaning.argument_keys:
        raise PcavarsError(
            f"{meaning.name} has both atoms and arguments, which PCAVARS would mix otherwise under another length "
            "unit. Use --action python"
        )
    _note_requirements(script, meaning.has_atoms)
    line = f"PCAVARS REFERENCE={path} TYPE={meaning.type}"
    if meaning.argument_keys:
        line += f" ARG={','.join(meaning.argument_keys)}"
    if meaning.has_atoms and not meaning.pbc:
        line += " NOPBC"
    script.comment("pc1, pc2, ... and residual are PCAVARS's eig-1, eig-2, ... and residual, in its own scale.")
    pcavars = script.action("pca", line)
    for n in range(1, len(meaning.later) + 1):
        scalar = _add_scalar(script, f"eig{n}", pcavars, n)
        script.combine(f"pc{n}", [Term(scalar, scale)])
    script.combine("residual", [Term(f"{pcavars}.residual", scale)])


def _note_requirements(script: Script, has_atoms: bool) -> None:
    """Record in `script` what PCAVARS needs beyond a default build, which is more if it `has_atoms` to read."""
    needs = "from 2.10 on, the module mapping"
    if has_atoms:
        needs += " and charges from the engine"
    script.needs.append(needs)


def _add_scalar(script: Script, name: str, pcavars: str, n: int) -> str:
    """Add an action `name` that makes a scalar of eig-n of the action labelled `pcavars`. Return the scalar's label.

    From 2.10 on each eig-n is a vector of one element, and in 2.10.1 a bias on two of those gets wrong forces.
    SORT makes it a scalar there. Unlike SUM it exists in earlier versions too, where it changes nothing.
    """
    note = "makes it a scalar" if n == 1 else ""
    sort = script.action(name, f"SORT ARG={pcavars}.eig-{n}", note)
    return f"{sort}.1"
