"""From all frames so far to the variables that the next round biases."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pcavars.cv.estimators.tica import TICA
from pcavars.cv.features.requests import Dihedrals
from pcavars.cv.model.model import Model
from pcavars.dynamics.exploring.torsional.history import TorsionHistory
from pcavars.support.errors import collected_warnings

_MOST_COMPONENTS = 2  # in one bias: each further one leaves a far smaller effective sample size
_SLOW_EIGENVALUE = 0.5  # the least autocorrelation at the lag of a component that is worth biasing
_COMPONENT_BARRIER = 7.0  # kT: the high barriers are left to the torsions' own biases
# The barrier of a torsion's own bias, in kT.
_BARRIER_MARGIN = 2.0  # above the highest pass of its profile
_BARRIER_RISE = 4.0  # for each round that seldom reached one of its wells
_LOWEST_BARRIER = 8.0
_HIGHEST_BARRIER = 32.0
_MOST_RISES = 2
_FEWEST_ENTRIES = 3  # into each well, in a round whose barrier was high enough
_MOST_MAIN_TORSIONS = 3


class BiasTarget(NamedTuple):
    """What one bias acts on.

    Attributes:
        labels: The labels of its variables.
        barrier: The free-energy barrier in kT that it must overcome.
    """

    labels: list[str]
    barrier: float


class LearntBiases(NamedTuple):
    """What a learnt round is to bias.

    Attributes:
        tica: The tICA of the torsions, which has run.
        components: Its slowest components, which share one bias.
        torsions: The slow and the stuck torsions, each with a bias of its own.
    """

    tica: TICA
    components: BiasTarget
    torsions: list[BiasTarget]


def learn(history: TorsionHistory, topology: Any, lag: int) -> LearntBiases:
    """Choose what the next round biases, by tICA of the torsions in the frames of all rounds so far.

    A bias on a torsion takes it over its own barrier, but leaves the run trapped in shapes that several torsions make
    together. Those are the slowest components, so they get a bias too. Their frames are not weighted: what stayed slow
    under the earlier biases is what the next one must drive.

    Args:
        history: The rounds so far.
        topology: The MDAnalysis Universe that names the atoms.
        lag: The lag time of tICA, in frames.
    """
    files = [path for frames in history.rounds for path in frames.trajectories]
    with collected_warnings():  # they advise on choices that are made here
        tica = TICA(files, topology=topology, features=Dihedrals(history.torsions.atoms), lag=lag, n_components="all")
        eigenvalues = tica.run().eigenvalues
        n_slow = int(np.count_nonzero(eigenvalues[:_MOST_COMPONENTS] > _SLOW_EIGENVALUE))
        tica = replace(tica, n_components=max(n_slow, 1)).run()
    components = BiasTarget(list(tica.model.labels), _COMPONENT_BARRIER)
    torsions = [
        BiasTarget([history.torsions.labels[torsion]], _torsion_barrier(history, torsion))
        for torsion in sorted({*history.slow, *history.stuck})
    ]
    return LearntBiases(tica, components, torsions)


def _torsion_barrier(history: TorsionHistory, torsion: int) -> float:
    """Return the barrier in kT for the bias on the torsion with this index.

    It is a little above the highest pass of the torsion's profile, and higher still for each learnt round that seldom
    reached one of its wells.
    """
    wells = history.wells[torsion]
    if len(wells) == 1:  # it never turned, so its profile says nothing of the barrier
        return _HIGHEST_BARRIER
    label = history.torsions.labels[torsion]
    failures = 0
    for frames in history.rounds:
        if not frames.is_cover and wells.entries(frames.column(label)).min() < _FEWEST_ENTRIES:
            failures += 1
    barrier = wells.summit + _BARRIER_MARGIN + _BARRIER_RISE * min(failures, _MOST_RISES)
    return float(np.clip(barrier, _LOWEST_BARRIER, _HIGHEST_BARRIER))


def main_torsions(model: Model, names: Sequence[str]) -> list[str]:
    """Return for each component of a model a text that lists the torsions which weigh most in it.

    `names` are those of the model's torsions. A torsion with under a quarter of the largest weight is left out.
    """
    feature_weights = model.components**2 * model.feature_variances
    torsion_weights = feature_weights.reshape(model.n_components, -1, 2).sum(axis=2)
    texts = []
    for weights in torsion_weights:
        heaviest = np.argsort(-weights)[:_MOST_MAIN_TORSIONS]
        texts.append(", ".join(names[torsion] for torsion in heaviest if weights[torsion] > weights.max() / 4))
    return texts
