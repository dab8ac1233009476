"""Driving rotatable bonds: all of them in a cover, and then the slow ones beside their slowest components."""

from dataclasses import dataclass
from typing import Any

from pcavars.dynamics.exploring.ledger import RoundKind
from pcavars.dynamics.exploring.recipe import Plan
from pcavars.dynamics.exploring.torsional.history import TorsionHistory
from pcavars.dynamics.exploring.torsional.inputs import Biasing, cover_input, learnt_input
from pcavars.dynamics.exploring.torsional.learning import Learnt, learn, main_torsions
from pcavars.support.errors import listing

_COVER, _COVER_EACH = 300.0, 100.0  # ps: once, and for each torsion


@dataclass(frozen=True, eq=False)
class TorsionDrive:
    """A Drive. The `universe` names the atoms, and `lag` is that of tICA in ps."""

    history: TorsionHistory
    universe: Any
    biasing: Biasing
    lag: float

    @property
    def cover_time(self) -> float:
        return _COVER + _COVER_EACH * len(self.history.torsions.labels)

    @property
    def is_stuck(self) -> bool:
        return bool(self.history.stuck)

    def plan(self, kind: RoundKind) -> Plan:
        torsions = self.history.torsions
        if kind == "cover":
            return Plan(
                cover_input(torsions, self.biasing), f"parallel-bias metadynamics on {listing(torsions.names, 8)}"
            )
        learnt = learn(self.history, self.universe, max(round(self.lag / self.history.interval), 1))
        return Plan(learnt_input(torsions, learnt, self.biasing), self._in_words(learnt), learnt.tica)

    def _in_words(self, learnt: Learnt) -> str:
        torsions = self.history.torsions
        mains = zip(learnt.components.labels, main_torsions(learnt.tica.model, torsions.names), strict=True)
        alone = [torsions.names[torsions.labels.index(target.labels[0])] for target in learnt.torsions]
        text = " and ".join(f"{label} (mostly {main})" for label, main in mains)
        if alone:
            text += f", and separately on {listing(alone, 8)}"
        return f"{'OPES' if self.biasing.method == 'opes' else 'metadynamics'} on {text}"
