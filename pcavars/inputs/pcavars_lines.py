"""The lines of the PCAVARS action."""

from pcavars.formats.reference_pdb import format_frames
from pcavars.inputs.basis import Basis, Projection
from pcavars.inputs.export import LinearForm
from pcavars.inputs.script import Script
from pcavars.reference.meaning import Meaning
from pcavars.reference.versions import NEW


def add_pcavars(basis: Basis, forms: list[LinearForm], is_offset: bool) -> list[Projection]:
    """Project on each form: the model's components, or the one that the residual's offset needs."""
    script = basis.script
    label, stem, name = ("shift", "shift_eig", "offset.pdb") if is_offset else ("pca", "eig", "reference.pdb")
    if basis.features:  # an argument file holds labels, so each prefix needs its own
        name = script.prefix + name
    path = script.file(name, format_frames(basis.export.reference_frames(forms, basis.features)))
    action = script.action(label, f"PCAVARS REFERENCE={path} TYPE={basis.kind}{basis.options}")
    script.modules += ["mapping"] if script.version == NEW else []
    # OPTIMAL, unlike the other types, divides by the number of atoms.
    factor = float(len(basis.export.model.space.selection)) if basis.kind == "OPTIMAL" else 1.0
    return [Projection(_scalar(script, f"{stem}{n}", action, n), factor) for n in range(1, len(forms) + 1)]


def add_reference(script: Script, meaning: Meaning, path: str) -> None:
    """PCAVARS on the user's own file, with its eig-i and residual as the scalars pc1, pc2, ... and residual."""
    script.modules += ["mapping"] if script.version == NEW else []
    options = f" ARG={','.join(meaning.argument_keys)}" if meaning.argument_keys else ""
    options += " NOPBC" if meaning.has_atoms and not meaning.pbc else ""
    script.comment("pc1, pc2, ... and residual are PCAVARS's eig-1, eig-2, ... and residual, in its own scale.")
    label = script.action("pca", f"PCAVARS REFERENCE={path} TYPE={meaning.type}{options}")
    for n in range(1, len(meaning.later) + 1):
        script.combine(f"pc{n}", [_scalar(script, f"eig{n}", label, n)])
    script.combine("residual", [f"{label}.residual"])


def _scalar(script: Script, name: str, action: str, n: int) -> str:
    """From 2.10 on each eig-n is a vector of one element, and in 2.10.1 a bias on two of those gets wrong forces."""
    if script.version == NEW:
        return script.action(name, f"SUM ARG={action}.eig-{n} PERIODIC=NO", "makes it a scalar" if n == 1 else "")
    # 2.9 has no SUM. SORT changes nothing there, and on a later version it makes the scalar just as well.
    label = script.action(name, f"SORT ARG={action}.eig-{n}", "keeps this safe on later versions" if n == 1 else "")
    return f"{label}.1"
