"""A Reference as a Model with the same projections."""

from dataclasses import replace
from typing import Any

import numpy as np

from pcavars.cv.features.coordinates import with_target_walk
from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import projector_of
from pcavars.cv.reference.reference import Reference, meaning_of
from pcavars.cv.spaces.arguments import Arguments
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.io.topology.matching import agreeing_names
from pcavars.io.topology.topology import Topology
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, warn


def model_of_reference(reference: Reference, topology: Any = None) -> Model:
    """Return the model whose scores are a reference file's eig-1, eig-2 and so on.

    Its residual is the true distance from their subspace. `topology` is the simulated system, which names the atoms.
    """
    projector = projector_of(reference)
    if projector.arguments is None:
        assert isinstance(projector.atomic, Coordinates)
        return _model_of_atoms(reference, projector.atomic, projector.coefficients, topology)
    if projector.atomic is not None:
        raise PcavarsError(
            f"{reference.name} has both atoms and arguments, and a model has one or the other. "
            f"For exact forces use: pcavars plumed {reference.name} --action python"
        )
    return _model_of_arguments(projector.arguments, projector.coefficients)


def _model_of_arguments(space: Arguments, coefficients: Floats) -> Model:
    """Return the model whose scores are `coefficients` (k, D) times the arguments, less the space's centre."""
    return Model(
        method="imported",
        space=replace(space, may_wrap=True),
        origin=space.centre,
        components=coefficients,
        eigenvalues=np.full(len(coefficients), np.nan),
        masses=np.ones(space.size),
    )


def _model_of_atoms(reference: Reference, space: Coordinates, coefficients: Floats, topology: Any) -> Model:
    """Return the model of a reference file of atoms. Where its beta column holds unequal weights, they become masses.

    `space` holds the file's atoms and fit, and `coefficients` (k, D) give its scores. `topology` is the simulated
    system, or None.
    """
    beta = reference.frames[0].beta
    by_atom = space.scattered(coefficients)
    if beta.any():
        analysed = (beta > 0) | by_atom.any(axis=(0, 2))
    else:
        analysed = np.ones(len(beta), bool)
    weights = beta[analysed]
    if np.ptp(weights) > 0 and weights.all():
        masses = np.repeat(weights, 3)
    else:
        masses = np.ones(3 * len(weights))
    space = replace(space, analysed=analysed)
    if topology is not None:
        space = _with_atoms_of(Topology(topology), space, reference.name)
    if meaning_of(reference).asks_for_whole_molecules and space.periodic:
        space = with_target_walk(space)
    return Model(
        method="imported",
        space=space,
        origin=space.flattened(space.centred_target),
        components=space.flattened(by_atom) / np.sqrt(masses),
        eigenvalues=np.full(len(coefficients), np.nan),
        masses=masses,
    )


def _with_atoms_of(system: Topology, space: Coordinates, file_name: str) -> Coordinates:
    """Return the space with the system's atoms at the same indices, and warn if the file gave them other names."""
    selection = system.selection(system.select(space.selection.table["index"]))
    if not agreeing_names(space.selection.table, selection.table).all():
        warn(f"some serials of {file_name} point to atoms with other names in {system.name}. See 'pcavars check'")
    return replace(space, selection=selection)
