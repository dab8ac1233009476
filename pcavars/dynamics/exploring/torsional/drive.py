"""Driving rotatable bonds: all of them in a cover, and then the slow ones beside their slowest components."""

from dataclasses import dataclass
from typing import Any

from pcavars.dynamics.exploring.ledger import RoundKind
from pcavars.dynamics.exploring.recipe import RoundPlan
from pcavars.dynamics.exploring.torsional.history import TorsionHistory
from pcavars.dynamics.exploring.torsional.inputs import BiasingSettings, cover_input, learnt_input
from pcavars.dynamics.exploring.torsional.learning import LearntBiases, learn, main_torsions
from pcavars.support.errors import listing

_COVER_TIME = 300.0  # ps
_COVER_TIME_PER_TORSION = 100.0  # ps, on top of that
_MOST_TORSIONS_NAMED = 8
_METHOD_NAMES = {"opes": "OPES", "metad": "metadynamics"}


@dataclass(frozen=True, eq=False)
class TorsionDrive:
    """The Drive that biases torsions, and their slowest combinations.

    Attributes:
        history: The frames and the wells of the rounds so far.
        universe: The MDAnalysis Universe that names the atoms.
        biasing: The method and the settings of the biases.
        lag: The lag time of tICA in ps.
    """

    history: TorsionHistory
    universe: Any
    biasing: BiasingSettings
    lag: float

    @property
    def cover_time(self) -> float:
        """The usual length of a cover in ps, for one walker. It grows with the number of torsions."""
        return _COVER_TIME + _COVER_TIME_PER_TORSION * len(self.history.torsions.labels)

    @property
    def is_stuck(self) -> bool:
        """Whether some torsion has not yet turned all the way round."""
        return bool(self.history.stuck)

    def plan(self, kind: RoundKind) -> RoundPlan:
        """Return the input of a cover on all torsions, or that of biases which are learnt from the rounds so far."""
        torsions = self.history.torsions
        if kind == "cover":
            summary = f"parallel-bias metadynamics on {listing(torsions.names, _MOST_TORSIONS_NAMED)}"
            return RoundPlan(cover_input(torsions, self.biasing), summary)
        lag_frames = max(round(self.lag / self.history.interval), 1)
        learnt = learn(self.history, self.universe, lag_frames)
        return RoundPlan(learnt_input(torsions, learnt, self.biasing), self._summary(learnt), learnt.tica)

    def _summary(self, learnt: LearntBiases) -> str:
        """Describe the biases in words, as in "OPES on tic1 (mostly phi of ALA 2), and separately on psi of ALA 2"."""
        torsions = self.history.torsions
        components = zip(learnt.components.labels, main_torsions(learnt.tica.model, torsions.names), strict=True)
        variables = " and ".join(f"{label} (mostly {main})" for label, main in components)
        name_of = dict(zip(torsions.labels, torsions.names, strict=True))
        biased_alone = [name_of[target.labels[0]] for target in learnt.torsions]
        if biased_alone:
            variables += f", and separately on {listing(biased_alone, _MOST_TORSIONS_NAMED)}"
        return f"{_METHOD_NAMES[self.biasing.method]} on {variables}"
