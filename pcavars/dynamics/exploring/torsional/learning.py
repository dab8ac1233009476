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

_MOST_TOGETHER = 2  # components: each further one leaves a far smaller effective sample size
_SLOW = 0.5  # the least autocorrelation at the lag
_COMPONENT_BARRIER = 7.0  # kT: the high barriers are left to the torsions' own biases
_MARGIN, _STEP, _LOWEST, _HIGHEST = 2.0, 4.0, 8.0, 32.0  # kT, of a torsion's barrier
_FEWEST_ENTRIES = 3


class Target(NamedTuple):
    """The `labels` of the variables of one bias, and the `barrier` in kT that it must overcome."""

    labels: list[str]
    barrier: float


class Learnt(NamedTuple):
    """The `tica` that has run, and what to bias: its `components` together, and slow `torsions` each alone."""

    tica: TICA
    components: Target
    torsions: list[Target]


def learn(history: TorsionHistory, topology: Any, lag: int) -> Learnt:
    """`lag` is in frames.

    A bias on a torsion takes it over its own barrier, but leaves the run trapped in shapes that several torsions make
    together. Those are the slowest components, so they get a bias too. Their frames are not weighted: what stayed slow
    under the earlier biases is what the next one must drive.
    """
    files = [path for seen in history.rounds for path in seen.trajectories]
    with collected_warnings():  # they advise on choices that are made here
        tica = TICA(files, topology=topology, features=Dihedrals(history.torsions.atoms), lag=lag, n_components="all")
        count = int(np.count_nonzero(tica.run().eigenvalues[:_MOST_TOGETHER] > _SLOW))
        tica = replace(tica, n_components=max(count, 1)).run()
    chosen = sorted({*history.slow, *history.stuck})
    torsions = [Target([history.torsions.labels[n]], _barrier(history, n)) for n in chosen]
    return Learnt(tica, Target(list(tica.model.labels), _COMPONENT_BARRIER), torsions)


def _barrier(history: TorsionHistory, torsion: int) -> float:
    """A little above its profile's, and higher for each round that seldom reached one of its wells."""
    wells, label = history.wells[torsion], history.torsions.labels[torsion]
    if len(wells) == 1:  # it never turned, so its profile says nothing of the barrier
        return _HIGHEST
    failures = 0
    for seen in (seen for seen in history.rounds if not seen.is_cover):
        path = wells.last_reached(seen.column(label))
        failures += np.bincount(path[1:][np.diff(path) != 0], minlength=len(wells)).min() < _FEWEST_ENTRIES
    return float(np.clip(wells.summit + _MARGIN + _STEP * min(failures, 2), _LOWEST, _HIGHEST))


def main_torsions(model: Model, names: Sequence[str]) -> list[str]:
    """For each component, in words, the torsions that weigh most in it. `names` are those of the model's."""
    sizes = (model.components**2 * model.feature_variances).reshape(model.n_components, -1, 2).sum(axis=2)
    return [", ".join(names[n] for n in np.argsort(-row)[:3] if row[n] > row.max() / 4) for row in sizes]
