"""What a way to explore must tell the loop: what to drive, and how to find the states."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from pcavars.cv.estimators.base import Estimator
from pcavars.dynamics.exploring.history import RoundHistory
from pcavars.dynamics.exploring.ledger import RoundKind
from pcavars.dynamics.exploring.verdict import Findings
from pcavars.energy.surfaces.reweighted import ReweightedSurface
from pcavars.pages.page import Plot
from pcavars.support.aliases import Mask


class RoundPlan(NamedTuple):
    """What a round is to run.

    Attributes:
        text: Its PLUMED input.
        summary: Its biases in words.
        estimator: The estimator that learnt its CVs, if any.
    """

    text: str
    summary: str
    estimator: Estimator | None = None


class Drive(Protocol):
    """Chooses what each round biases, from what the rounds before it have sampled."""

    @property
    def history(self) -> RoundHistory:
        """The frames of the rounds so far, which the loop keeps up to date."""

    @property
    def cover_time(self) -> float:
        """The usual length of a cover in ps, for one walker."""

    @property
    def is_stuck(self) -> bool:
        """Whether some motion that a cover should have made has not happened yet."""

    def plan(self, kind: RoundKind) -> RoundPlan:
        """Return the PLUMED input of a next round of this kind. No file is written."""


class StateFinder(Protocol):
    """Finds the states in the last round of a history. The loop makes a new one after each stretch."""

    @property
    def analysis(self) -> ReweightedSurface:
        """The states, with their frames and their free energies."""

    @property
    def findings(self) -> Findings:
        """The facts on which the verdict and the next step rest."""

    def typical_frame(self, is_inside: Mask) -> int:
        """Return the index of the frame that stands for a state, whose frames in the last round are marked (T,)."""

    def plots(self) -> dict[str, Iterator[Plot]]:
        """Return further sections for the report, by their titles."""
