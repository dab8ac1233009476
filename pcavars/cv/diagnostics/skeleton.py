"""Which of a model's atoms are bonded, for drawing them."""

from pathlib import Path

import numpy as np

from pcavars.cv.diagnostics.amino_acids import can_be_bonded, is_standard
from pcavars.cv.estimators.preparation import RECORDED_OPTIONS
from pcavars.cv.frames.opening import open_runs_for
from pcavars.cv.model.model import Model, coordinates_of
from pcavars.cv.model.variable import projector_of
from pcavars.io.execution.local import LocalEngine
from pcavars.io.trajectory.sources import ReadOptions
from pcavars.support.aliases import Floats, Ints, Mask, Table
from pcavars.support.errors import PcavarsError, collected_warnings, warn

MOST_RESIDUES_IN_FULL = 10  # of a longer chain, only the C-alpha atoms get arrows

# The atoms through which a chain is traced, with the most nm between those of neighbouring residues.
_TRACE_STEPS = {"CA": 0.45, "BB": 0.5, "P": 0.8, "C4'": 0.8}
_PEPTIDE_STEP = (0.365, 0.395)  # nm: C-alpha atoms this far apart are neighbours, whatever their numbers
_RADII = {"H": 0.031, "C": 0.076, "N": 0.071, "O": 0.066, "S": 0.105, "P": 0.107, "F": 0.057, "X": 0.076}  # nm
_OTHER_RADIUS = 0.11  # nm
_SLACK = 0.04  # nm, by which a bond may be longer than the sum of two covalent radii
_SHRUNKEN = 0.7  # of that sum: no real bond is shorter
_FRAMES_READ = 5


def model_bonds(model: Model) -> Ints:
    """Find the bonds (B, 2) among the analysed atoms of a model of coordinates, as their rows.

    Averaging pulls the atoms of a turning group together, so distances are measured in the first training frames.
    Without those the mean has to serve, with a warning if that leaves any bond in doubt.
    """
    space = coordinates_of(model, "a structure")
    atoms = space.selection.table[space.analysed]
    mean = model.origin.reshape(-1, 3)
    if np.isin(atoms["name"], list(_TRACE_STEPS)).all():
        return bonds_of(atoms, mean)
    frames = _first_training_frames(model)
    bonds = bonds_of(atoms, mean, frames)
    if frames is None:
        is_named = is_standard(atoms)[bonds].all(axis=1)
        is_shrunken = _lengths(mean, bonds) < _SHRUNKEN * _covalent_radii(atoms)[bonds].sum(axis=1)
        if (is_shrunken & ~is_named).any():
            warn(
                "the model's trajectories are not at hand, so its bonds come from the mean structure. That has shrunk, "
                "and some bonds outside the standard amino acids may be wrong"
            )
    return bonds


def bonds_of(atoms: Table, structure: Floats, frames: Floats | None = None) -> Ints:
    """Find the bonds (B, 2) among these atoms, with a trace between residues whose linking atoms are left out.

    `structure` (N, 3) is in nm, and may be a mean. Covalent bonds are measured in real `frames` (T, N, 3), if given.
    """
    residues = residue_numbers(atoms)
    covalent = _covalent_bonds(atoms, residues, structure[None] if frames is None else frames)
    first, second = residues[covalent].T
    is_linked_to_next = np.isin(residues, first[second == first + 1])
    bonds = [covalent]
    for name in _TRACE_STEPS:
        steps = _trace(atoms, structure, name)
        steps = steps[~is_linked_to_next[steps[:, 0]]]
        is_linked_to_next |= np.isin(residues, residues[steps[:, 0]])
        bonds.append(steps)
    return np.unique(np.concatenate(bonds), axis=0)


def _first_training_frames(model: Model) -> Floats | None:
    """Read the analysed atoms (T, N, 3) in the first frames of the model's first trajectory; None if that fails."""
    paths = model.info.get("trajectories", [])
    if not paths or not Path(paths[0]).is_file():
        return None
    settings = {name: model.info[name] for name in RECORDED_OPTIONS if name in model.info}
    projector = projector_of(model)
    try:
        with collected_warnings():  # the build gave them
            run = open_runs_for(projector, paths[:1], ReadOptions(**settings), LocalEngine())[0]
            features = model.origin + projector.offsets(run.first(min(_FRAMES_READ, len(run))))
    except PcavarsError:
        return None
    return features.reshape(len(features), -1, 3)


def residue_numbers(atoms: Table) -> Ints:
    """Number the residues of these atoms (N,) from 0, in their order."""
    labels = atoms[["segid", "chain", "resid", "icode", "resname"]]
    return np.concatenate([[0], np.cumsum(labels[1:] != labels[:-1])])


def _trace(atoms: Table, structure: Floats, name: str) -> Ints:
    """Pair the atoms of this name (B, 2) that are in neighbouring residues of one chain."""
    rows = np.flatnonzero((atoms["name"] == name) & ~_are_ions(atoms))
    pairs = np.column_stack([rows[:-1], rows[1:]])
    before = atoms[pairs[:, 0]]
    after = atoms[pairs[:, 1]]
    lengths = _lengths(structure, pairs)
    step = after["resid"] - before["resid"]
    is_next = (step == 1) | ((step == 0) & (after["icode"] != before["icode"]))
    if name == "CA":  # the numbering of antibodies and proteases skips numbers where no residue is missing
        is_next |= (step > 1) & (lengths > _PEPTIDE_STEP[0]) & (lengths < _PEPTIDE_STEP[1])
    in_one_chain = (before["chain"] == after["chain"]) & (before["segid"] == after["segid"])
    return pairs[is_next & in_one_chain & (lengths < _TRACE_STEPS[name])]


def _covalent_bonds(atoms: Table, residues: Ints, frames: Floats) -> Ints:
    """Pair the atoms (B, 2) that are within a bond's length in most frames (T, N, 3), and whose names allow a bond."""
    from scipy.spatial import KDTree

    radii = _covalent_radii(atoms)
    pairs = KDTree(frames[0]).query_pairs(2 * (radii.max() + _SLACK), output_type="ndarray")
    lengths = np.median(_lengths(frames, pairs), axis=0)
    is_close = lengths < radii[pairs].sum(axis=1) + _SLACK
    pairs = pairs[is_close][np.argsort(lengths[is_close], kind="stable")]

    is_hydrogen = radii == _RADII["H"]
    n_hydrogens = is_hydrogen[pairs].sum(axis=1)
    residue_steps = residues[pairs[:, 1]] - residues[pairs[:, 0]]
    is_possible = (n_hydrogens == 0) | ((n_hydrogens == 1) & (residue_steps == 0))
    is_possible &= ~_are_ions(atoms)[pairs].any(axis=1) & can_be_bonded(atoms, pairs, residue_steps)
    pairs = pairs[is_possible]

    # A hydrogen keeps only its shortest bond, which comes first.
    has_hydrogen = is_hydrogen[pairs].any(axis=1)
    _, shortest = np.unique(pairs[is_hydrogen[pairs]], return_index=True)
    return np.concatenate([pairs[~has_hydrogen], pairs[has_hydrogen][shortest]])


def _covalent_radii(atoms: Table) -> Floats:
    """Return each atom's covalent radius (N,) in nm, by its element or else the first letter of its name."""
    symbols = [element or name.lstrip("0123456789")[:1] for name, element in atoms[["name", "element"]].tolist()]
    return np.array([_RADII.get(symbol.upper(), _OTHER_RADIUS) for symbol in symbols])


def _are_ions(atoms: Table) -> Mask:
    """Tell which atoms (N,) are named as their residue is, as the calcium ion CA is."""
    return atoms["name"] == atoms["resname"]


def _lengths(positions: Floats, pairs: Ints) -> Floats:
    """Return the distance (..., B) within each pair (B, 2) of these positions (..., N, 3)."""
    return np.linalg.norm(positions[..., pairs[:, 0], :] - positions[..., pairs[:, 1], :], axis=-1)
