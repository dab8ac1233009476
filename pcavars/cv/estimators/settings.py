"""What the user tells an estimator about the data."""

import os
import reprlib
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any, Literal

import numpy as np

from pcavars.cv.features.requests import Features
from pcavars.support.aliases import Data, PathLike
from pcavars.support.errors import listing

_LONGEST_TEXT = 80  # characters of a setting that a notebook shows


@dataclass(eq=False)
class DataSettings:
    """The keywords that `PCA`, `TICA` and `LDA` share.

    Attributes:
        data: A Universe, an AtomGroup, a path, an array, or a list of these with one entry for each run. Arrays hold
            positions (T, atoms, 3) in nm, or features (T, m). The files of a Universe count as separate runs.
        topology: A file or a Universe that names the atoms of paths and arrays. For several systems, a list with one
            for each entry of the data, or None for an entry that names its own. Selections are made in the first.
        select: The atoms to analyse: an MDAnalysis selection, a group of the `index` file, an AtomGroup or indices. The
            default is the protein's C-alpha atoms, or all atoms of an AtomGroup or of an array without topology.
        fit: True to superpose the frames on the selection, False for no fit, or another selection.
        fit_core: Fit only on the rigid core, which is sought among the atoms of `fit`.
        chain: The chain to take from each structure or topology that has several.
        target: A structure to fit to, in place of the iterated mean.
        mass_weighted: Whether to weight the modes and the fit by the masses.
        masses: One mass in u for each atom of the system, in place of the topology's.
        pbc: Whether to make molecules whole across a periodic box.
        box: The box of an array in nm, with shape (3,), (3, 3) or (T, 3, 3).
        features: `Dihedrals`, `Distances`, `Contacts`, `Centres`, `NativeContacts`, a list of these, or `Columns`,
            in place of coordinates.
        weights: One number for each frame, or `BiasWeights` to reweight a biased run.
        index: A GROMACS index file.
        length_units: The unit of XYZ files, which is Angstrom unless given.
        match: "position" accepts a trajectory whose number of atoms differs from the topology's.
        timestep: The time between stored frames in ps, in place of the times in the files.
        format: The format of the trajectory files, if it is not recognised.
        keep_repeats: Keep the frames whose times a restart repeats.
        separate: Keep files apart that would be joined as the parts of one run.
        max_features: Keep only this many features, those that best carry the components.
    """

    data: Data = field(repr=False)
    _: KW_ONLY
    topology: Any = None
    select: Any = None
    fit: Any = True
    fit_core: bool = False
    chain: str | None = None
    target: Any = None
    mass_weighted: bool = False
    masses: Any = field(default=None, repr=False)
    pbc: bool = True
    box: Any = field(default=None, repr=False)
    features: Features | None = None
    weights: Any = field(default=None, repr=False)
    index: PathLike | None = None
    length_units: Literal["nm", "A"] | None = None
    match: Literal["auto", "position"] = "auto"
    timestep: float | None = None
    format: str | None = None
    keep_repeats: bool = False
    separate: bool = False
    max_features: int | None = None


def changed_settings(settings: DataSettings) -> dict[str, str]:
    """Return by name a short text for each setting that does not have its default value, the data first."""
    texts = {}
    for setting in fields(settings):
        value = getattr(settings, setting.name)
        # Only values of the default's own type are compared, since an array would compare element by element.
        is_default = type(value) is type(setting.default) and value == setting.default
        if setting.init and not is_default:
            texts[setting.name] = _short_text(value)
    return texts


def _short_text(value: Any) -> str:
    """Return a setting's value as text: a path or a text whole, an array by its shape, and all else abbreviated."""
    if isinstance(value, str | os.PathLike):
        return str(value)
    if isinstance(value, np.ndarray):
        return f"an array of shape {value.shape}"
    if isinstance(value, list | tuple) and value:
        return listing(_short_text(item) for item in value)
    shortener = reprlib.Repr()
    shortener.maxother = _LONGEST_TEXT
    return shortener.repr(value)
