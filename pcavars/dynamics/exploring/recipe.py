"""What a way to explore must tell the loop: what to drive, and how to find the states."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from pcavars.cv.estimators.base import Estimator
from pcavars.dynamics.exploring.history import RoundHistory
from pcavars.dynamics.exploring.ledger import RoundKind
from pcavars.dynamics.exploring.verdict import Findings
from pcavars.energy.surfaces.reweighted import Reweighted
from pcavars.pages.page import Plot
from pcavars.support.aliases import Mask


class Plan(NamedTuple):
    """A round's PLUMED input as `text`, its biases in words, and the estimator that learnt its CVs, if any."""

    text: str
    summary: str
    estimator: Estimator | None = None


class Drive(Protocol):
    """What the rounds bias. It reads all that they have seen from its `history`, which the loop keeps up to date."""

    @property
    def history(self) -> RoundHistory: ...

    @property
    def cover_time(self) -> float:
        """The usual length of a cover in ps, for one walker."""

    @property
    def is_stuck(self) -> bool:
        """Whether some motion that a cover should have made has not happened yet."""

    def plan(self, kind: RoundKind) -> Plan:
        """Write the next round."""


class StateFinder(Protocol):
    """The states of the last round of a history. The loop makes a new one after each stretch."""

    @property
    def analysis(self) -> Reweighted:
        """The states, with their frames and their free energies."""

    @property
    def findings(self) -> Findings:
        """The facts on which the verdict and the next step rest."""

    def typical_frame(self, is_inside: Mask) -> int:
        """Choose the frame that stands for a state, among those (T,) of the last round that are in it."""

    def plots(self) -> dict[str, Iterator[Plot]]:
        """Give further sections for the report, by their titles."""
