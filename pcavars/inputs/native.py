"""The lines that make PLUMED's own actions, PCAVARS or PCARMSD, give a Model's values."""

from dataclasses import replace

import numpy as np

from pcavars.core.spaces import Coordinates
from pcavars.formats.reference_pdb import format_frames
from pcavars.inputs.export import Export, LinearForm
from pcavars.inputs.feature_lines import feature_labels
from pcavars.inputs.script import Script, numbers, serials
from pcavars.model.model import Model
from pcavars.model.variable import projector_of
from pcavars.reference.meaning import Meaning
from pcavars.reference.versions import NEW
from pcavars.support.aliases import Floats

REFERENCE_FILE = "reference.pdb"


def add_model(script: Script, model: Model, action: str) -> None:
    """Define the model's labels and `residual`, with the action "pcavars" or "pcarmsd"."""
    export = Export(model)
    if action == "pcarmsd":
        export.require_pcarmsd()
    writer = _Writer(script, export, action)
    unit = f", in {model.unit}" if model.unit else ""
    note = f"{action.upper()} has its own scale and origin. These are the model's scores{unit}."
    scores = writer.linear(export.forms, export.anchor_scores, model.labels, "pca", note)
    unit = f", in {model.residual_unit}" if model.residual_unit else ""
    script.comment(f"The distance from the subspace{unit}.")
    if export.spans_everything:
        script.comment("The components span all motions, so it is zero.")
        script.combine("residual", scores[:1], [0.0])
    else:
        squared = writer.squared_residual(scores)
        script.action("residual", f"CUSTOM ARG={squared} FUNC=sqrt(max(x,1e-20)) PERIODIC=NO")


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
    return (
        script.action(name, f"SORT ARG={action}.eig-{n}", "keeps this safe on later versions" if n == 1 else "") + ".1"
    )


class _Writer:
    def __init__(self, script: Script, export: Export, action: str) -> None:
        self.script, self.export, self.action = script, export, action
        self.features: tuple[str, ...] = ()
        self.centre: list[str] = []
        space = export.model.space
        if not isinstance(space, Coordinates):
            self.features = feature_labels(script, space)
            self.kind, self.options = "EUCLIDEAN", f" ARG={','.join(self.features)}"
            return
        self.kind = "OPTIMAL" if space.fit == "optimal" else "SIMPLE"
        needs_walk = space.periodic and (space.fit == "none" or not space.walks_in_order)
        self.options = " NOPBC" if needs_walk or not space.periodic else ""
        if needs_walk:
            script.comment("Make the molecules whole, in steps that stay below half the box.")
            script.lines.append(f"WHOLEMOLECULES ENTITY0={serials(space.selection.indices[space.walk])}")
        if space.fit == "none":
            script.comment("Without a fit the position of the atoms' centre counts too, which PCAVARS removes.")
            atoms = f"ATOMS={serials(space.selection.table['index'])}"
            atoms += f" WEIGHTS={numbers(space.fit_weights)}" if np.ptp(space.fit_weights) else ""
            position = script.action("at", f"POSITION ATOM={script.action('centre', f'CENTER {atoms} NOPBC')} NOPBC")
            self.centre = [f"{position}.{axis}" for axis in "xyz"]

    def linear(
        self, forms: list[LinearForm], constants: Floats, names: tuple[str, ...], label: str, note: str
    ) -> list[str]:
        """Scalars with these names, each a form plus a constant."""
        script = self.script
        script.comment(note)
        raw, scale = self._pcarmsd(forms, label) if self.action == "pcarmsd" else self._pcavars(forms, label)
        labels = []
        for form, constant, name, argument, factor in zip(forms, constants, names, raw, scale, strict=True):
            coefficients = np.array([form.length * factor, *form.pull[: len(self.centre)]])
            shifts = np.array([0.0, *self.export.centre[: len(self.centre)]])
            carrier = np.abs(coefficients).argmax()  # COMBINE has no constant term, so one shift takes it
            shifts[carrier] -= constant / coefficients[carrier] if coefficients[carrier] else 0.0
            labels.append(script.combine(name, [argument, *self.centre], coefficients.tolist(), shifts.tolist()))
        return labels

    def squared_residual(self, scores: list[str]) -> str:
        """The squared distance from the anchor, less its part within the subspace, plus any offset."""
        script, export, model = self.script, self.export, self.export.model
        terms: list[tuple[str, float, float, int]]  # argument, coefficient, shift, power
        if self.features:
            terms = [(label, 1.0, shift, 2) for label, shift in zip(self.features, model.origin, strict=True)]
            anchor_scores: Floats = np.zeros(len(scores))
        else:
            path = script.file("structure.pdb", format_frames([export.structure_frame()]))
            msd = script.action("msd", f"RMSD REFERENCE={path} TYPE={self.kind} SQUARED{self.options}")
            mass, anchor_scores = model.masses.sum() / 3, export.anchor_scores
            terms = [
                (msd, mass, 0.0, 1),
                *((axis, mass, x, 2) for axis, x in zip(self.centre, export.centre, strict=False)),
            ]
        gram = projector_of(model).gram
        if np.allclose(gram, np.diag(np.diag(gram)), rtol=0, atol=1e-12 * np.diag(gram).min()):
            terms += [
                (label, -g, shift, 2) for label, g, shift in zip(scores, np.diag(gram), anchor_scores, strict=True)
            ]
        else:
            sizes, axes = np.linalg.eigh(gram)
            for n, (size, axis) in enumerate(zip(sizes, axes.T, strict=True), 1):
                terms.append((script.combine(f"along{n}", scores, axis.tolist()), -size, axis @ anchor_scores, 2))
        if not self.features and export.offset is not None:
            form, square = export.offset
            note = "The mean is not the fit target. This term moves the distance's origin to the mean."
            terms.append((self.linear([form], np.array([square / 2]), ("offset",), "shift", note)[0], 2.0, 0.0, 1))
        return script.combine("residual_squared", *zip(*terms, strict=True))

    def _pcavars(self, forms: list[LinearForm], label: str) -> tuple[list[str], list[float]]:
        """Add the action. Returns its scalars, and what turns each into a projection on a unit vector."""
        script, space = self.script, self.export.model.space
        frames = self.export.reference_frames(forms, self.features)
        # An argument file holds labels, so each prefix needs its own.
        name = (script.prefix if self.features else "") + (REFERENCE_FILE if label == "pca" else "offset.pdb")
        path = script.file(name, format_frames(frames))
        action = script.action(label, f"PCAVARS REFERENCE={path} TYPE={self.kind}{self.options}")
        script.modules += ["mapping"] if script.version == NEW else []
        stem = "eig" if label == "pca" else "shift_eig"
        scalars = [_scalar(script, f"{stem}{n}", action, n) for n in range(1, len(forms) + 1)]
        return scalars, [float(len(space.selection)) if self.kind == "OPTIMAL" else 1.0] * len(forms)

    def _pcarmsd(self, forms: list[LinearForm], label: str) -> tuple[list[str], list[float]]:
        script = self.script
        first, *vectors = (replace(frame, type="") for frame in self.export.reference_frames(forms))
        average = script.file("pcarmsd-average.pdb", format_frames([first]))
        path = script.file(f"pcarmsd-{'vectors' if label == 'pca' else 'offset'}.pdb", format_frames(vectors))
        action = script.action(label, f"PCARMSD AVERAGE={average} EIGENVECTORS={path}{self.options}")
        return [f"{action}.eig-{n}" for n in range(len(forms))], [1 / float(np.linalg.norm(f.direction)) for f in forms]
