"""A Reference as a Model with the same projections."""

from dataclasses import replace
from typing import Any

import numpy as np

from pcavars.cv.features.coordinates import with_target_walk
from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import projector_of
from pcavars.cv.reference.reference import Reference, meaning_of
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.io.topology.matching import agreeing_names
from pcavars.io.topology.topology import Topology
from pcavars.support.errors import PcavarsError, warn


def model_of_reference(reference: Reference, topology: Any = None) -> Model:
    """Its scores are the file's eig-1, eig-2, ...; its residual is the true distance from their subspace."""
    projector = projector_of(reference)
    unknown = np.full(len(projector.labels), np.nan)
    if projector.arguments is not None:
        if projector.atomic is not None:
            raise PcavarsError(
                f"{reference.name} has both atoms and arguments, and a model has one or the other. "
                f"For exact forces use: pcavars plumed {reference.name} --action python"
            )
        space = replace(projector.arguments, may_wrap=True)
        ones = np.ones(space.size)
        return Model(
            method="imported",
            space=space,
            origin=space.centre,
            components=projector.coefficients,
            eigenvalues=unknown,
            masses=ones,
        )
    atomic = projector.atomic
    assert isinstance(atomic, Coordinates)
    beta = reference.frames[0].beta
    coefficients = atomic.scattered(projector.coefficients)
    analysed = (beta > 0) | coefficients.any(axis=(0, 2)) | (not beta.any())
    weighted = np.ptp(beta[analysed]) > 0 and beta[analysed].all()
    masses = np.repeat(beta[analysed] if weighted else np.ones(analysed.sum()), 3)
    atomic = replace(atomic, analysed=analysed)
    if topology is not None:
        system = Topology(topology)
        selection = system.selection(system.select(atomic.selection.table["index"]))
        if not agreeing_names(atomic.selection.table, selection.table).all():
            warn(
                f"some serials of {reference.name} point to atoms with other names in {system.name}. "
                "See 'pcavars check'"
            )
        atomic = replace(atomic, selection=selection)
    if meaning_of(reference).asks_for_whole_molecules and atomic.periodic:
        atomic = with_target_walk(atomic)
    return Model(
        method="imported",
        space=atomic,
        origin=atomic.flattened(atomic.centred_target),
        components=atomic.flattened(coefficients) / np.sqrt(masses),
        eigenvalues=unknown,
        masses=masses,
    )
