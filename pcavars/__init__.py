"""Principal components, tICA and normal modes as PLUMED collective variables.

The names in ``__all__`` are the public API. They load on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "BiasWeights": "energy.reweighting.frames",
    "Centres": "cv.features.requests",
    "Columns": "cv.features.requests",
    "Contacts": "cv.features.requests",
    "Dihedrals": "cv.features.requests",
    "Distances": "cv.features.requests",
    "LDA": "cv.estimators.lda",
    "Model": "cv.model.model",
    "NativeContacts": "cv.features.requests",
    "PCA": "cv.estimators.pca",
    "PcavarsError": "support.errors",
    "PcavarsWarning": "support.errors",
    "Reference": "cv.reference.reference",
    "TICA": "cv.estimators.tica",
    "check": "cv.reference.check",
    "compare": "cv.diagnostics.overlap",
    "cosine_content": "cv.diagnostics.convergence",
    "diagnose": "cv.diagnostics.diagnostics",
    "direction": "cv.estimators.direction",
    "explore": "dynamics.exploring.api",
    "export_modes": "cv.convert.exports",
    "free_energy": "energy.surfaces.api",
    "import_modes": "cv.convert.imports",
    "load": "cv.loading",
    "normal_modes": "cv.estimators.normal_modes",
    "pick": "cv.picking.api",
    "plots": "pages.plots",
    "plumed_input": "plumed.inputs.api",
    "report": "pages.report",
    "reweight": "energy.reweighting.api",
    "run": "dynamics.running.api",
    "verify": "plumed.verification.verify",
    "write_folder": "plumed.folder",
}

__all__ = [
    "LDA",
    "PCA",
    "TICA",
    "BiasWeights",
    "Centres",
    "Columns",
    "Contacts",
    "Dihedrals",
    "Distances",
    "Model",
    "NativeContacts",
    "PcavarsError",
    "PcavarsWarning",
    "Reference",
    "check",
    "compare",
    "cosine_content",
    "diagnose",
    "direction",
    "explore",
    "export_modes",
    "free_energy",
    "import_modes",
    "load",
    "normal_modes",
    "pick",
    "plots",
    "plumed_input",
    "report",
    "reweight",
    "run",
    "verify",
    "write_folder",
]

if TYPE_CHECKING:
    from pcavars.cv.convert.exports import export_modes
    from pcavars.cv.convert.imports import import_modes
    from pcavars.cv.diagnostics.convergence import cosine_content
    from pcavars.cv.diagnostics.diagnostics import diagnose
    from pcavars.cv.diagnostics.overlap import compare
    from pcavars.cv.estimators.direction import direction
    from pcavars.cv.estimators.lda import LDA
    from pcavars.cv.estimators.normal_modes import normal_modes
    from pcavars.cv.estimators.pca import PCA
    from pcavars.cv.estimators.tica import TICA
    from pcavars.cv.features.requests import Centres, Columns, Contacts, Dihedrals, Distances, NativeContacts
    from pcavars.cv.loading import load
    from pcavars.cv.model.model import Model
    from pcavars.cv.picking.api import pick
    from pcavars.cv.reference.check import check
    from pcavars.cv.reference.reference import Reference
    from pcavars.dynamics.exploring.api import explore
    from pcavars.dynamics.running.api import run
    from pcavars.energy.reweighting.api import reweight
    from pcavars.energy.reweighting.frames import BiasWeights
    from pcavars.energy.surfaces.api import free_energy
    from pcavars.pages import plots
    from pcavars.pages.report import report
    from pcavars.plumed.folder import write_folder
    from pcavars.plumed.inputs.api import plumed_input
    from pcavars.plumed.verification.verify import verify
    from pcavars.support.errors import PcavarsError, PcavarsWarning


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pcavars' has no attribute {name!r}")
    home = import_module(f"pcavars.{_HOMES[name]}")
    return home if name == "plots" else getattr(home, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
