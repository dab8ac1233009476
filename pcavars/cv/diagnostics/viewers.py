"""The files that show one mode in a molecular viewer: a movie, or arrows on a structure."""

from pathlib import Path

import numpy as np

from pcavars.cv.diagnostics.motion import (
    TRAJECTORY_SUFFIXES,
    analysed_atoms,
    pdb_models,
    positions_along,
    trajectory_content,
)
from pcavars.cv.diagnostics.skeleton import MOST_RESIDUES_IN_FULL, model_bonds, residue_numbers
from pcavars.cv.model.model import Model
from pcavars.io.formats.modes.arrows import format_bild, format_pymol
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError
from pcavars.support.output import Content
from pcavars.support.units import ANGSTROM

ARROW_SUFFIXES = (".pml", ".bild")
_TRACE_RADIUS = 0.2  # Angstrom, of the arrows on a trace
_ATOM_RADIUS = 0.07  # Angstrom, of those on atoms that are bonded to each other
_AMPLITUDE_REMARK = "B-factor: the distance in Angstrom that the atom moves over this range"


def movie_content(model: Model, component: int, low: float, high: float, count: int, path: Path) -> Content:
    """Return `count` frames from one score of a component to another, in the format of the path's extension.

    A PDB file also gets the bonds, and each atom's amplitude as its B-factor.
    """
    if path.suffix.lower() not in TRAJECTORY_SUFFIXES:
        suffixes = ", ".join(TRAJECTORY_SUFFIXES + ARROW_SUFFIXES)
        raise PcavarsError(f"cannot write {path}: expected one of the extensions {suffixes}")
    frames = positions_along(model, component, low, high, count)
    if path.suffix.lower() != ".pdb":
        return trajectory_content(path, analysed_atoms(model), enumerate(frames))
    amplitudes = _distances(*positions_along(model, component, low, high, 2))
    remarks = [_title(model, component, low, high), _AMPLITUDE_REMARK]
    return pdb_models(analysed_atoms(model), frames, model_bonds(model), amplitudes, remarks)


def arrow_files(model: Model, component: int, low: float, high: float, path: Path) -> dict[Path, Content]:
    """Return by path the files that show the structure at the score `low`, with arrows to where it is at `high`.

    A .pml script for PyMOL holds both. A .bild file for ChimeraX holds the arrows, and comes after its structure.
    """
    atoms = analysed_atoms(model)
    start, end = positions_along(model, component, low, high, 2)
    title = _title(model, component, low, high)
    structure = pdb_models(atoms, [start], model_bonds(model), _distances(start, end), [title, _AMPLITUDE_REMARK])

    has_arrow = np.ones(len(atoms), bool)
    is_alpha = atoms["name"] == "CA"
    if is_alpha.sum() > MOST_RESIDUES_IN_FULL:  # an arrow on each atom would hide a protein
        residues = residue_numbers(atoms)
        has_arrow = is_alpha | ~np.isin(residues, residues[is_alpha])
    radius = _TRACE_RADIUS if is_alpha[has_arrow].mean() > 0.5 else _ATOM_RADIUS
    tails = start[has_arrow] / ANGSTROM
    tips = end[has_arrow] / ANGSTROM
    if path.suffix.lower() == ".pml":
        return {path: format_pymol(model.labels[component - 1], title, structure, tails, tips, radius)}
    return {path.with_name(f"{path.stem}-structure.pdb"): structure, path: format_bild(title, tails, tips, radius)}


def _distances(start: Floats, end: Floats) -> Floats:
    """Return how far each atom (N,) moves between two structures (N, 3) in nm, in Angstrom with two decimals."""
    return np.round(np.linalg.norm(end - start, axis=1) / ANGSTROM, 2)


def _title(model: Model, component: int, low: float, high: float) -> str:
    """Name the component and its range, for a comment."""
    return f"pcavars: {model.labels[component - 1]} from {low:.4g} to {high:.4g} {model.unit}".rstrip()
