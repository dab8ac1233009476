"""What all types of bias have in common."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from pcavars.energy.hills.deposits import Deposit
from pcavars.energy.records.columns import energy_columns
from pcavars.energy.records.potentials import Potential
from pcavars.energy.records.scene import Scene
from pcavars.energy.records.thermostat import Clue, Unit
from pcavars.io.formats.language.action import Action
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, warn


class HillHistory(NamedTuple):
    """Metadynamics whose weights must be rebuilt from its `deposits`: one, or one for each variable of PBMETAD.

    points: for each deposit (T, n) its variables, if they were printed. felt: (T,) how many hills each row felt.
    """

    deposits: Sequence[Deposit]
    points: Sequence[Floats] | None
    felt: Ints | None

    @property
    def rows(self) -> int:
        return len(self.points[0] if self.points else cast(Ints, self.felt))

    @property
    def has_offsets(self) -> bool:
        """Whether c(t) can be had. Otherwise the last bias gives the weights."""
        return self.felt is not None and len(self.deposits) == 1 and len(self.deposits[0].hills.names) <= 2


@dataclass(frozen=True, eq=False)
class Bias:
    """One bias of one run, for all rows of its table and in its unit.

    kind, rule: its type, and how it enters the weights, in words. energy: as applied, if known.
    weight: what enters exp(V / kT); None for a bias that stays out.
    potential: of a static bias that can be evaluated on other runs' frames.
    grows: whether it changed as the run went on. identity: equal for runs that share it; None where nothing shows that.
    confines: whether it is meant to hold the run to a region, as a window is. is_kept: whether it stays in the result.
    """

    action: Action
    kind: str
    rule: str
    energy: Floats | None = None
    weight: Floats | HillHistory | None = None
    potential: Potential | None = None
    grows: bool = False
    identity: Hashable = None
    confines: bool = False
    is_kept: bool = False


class BiasKind:
    """A type of bias. It reads one action of one run: first for `clues` to the temperature, and then as a Bias."""

    name: ClassVar[str]
    is_static: ClassVar[bool] = False

    def __init__(self, action: Action, scene: Scene) -> None:
        self.action, self.scene = action, scene

    def clues(self) -> Iterator[Clue]:
        if clue := stated_temperature(self.action, self.scene.unit):
            yield clue

    def read(self, thermal_energy: float) -> Bias:
        raise NotImplementedError

    def as_printed(self, columns: Sequence[str]) -> Bias:
        """The user's word that these columns are its part of the weight."""
        total = sum(map(self.scene.finite, columns[1:]), self.scene.finite(columns[0]))
        return self.bias(" + ".join(columns), total, total, **self.traits())

    def kept(self, reason: str = "") -> Bias:
        return self.bias(f"kept in the result{reason}", None, None, is_kept=True, identity=self.settings())

    def traits(self) -> dict[str, Any]:
        """What it shares with other runs, and whether it grows."""
        return {"identity": self.settings()}

    def settings(self) -> Hashable:
        """The same for runs whose inputs give it the same line."""
        return None if self.action.is_inferred else self.action.statement

    def bias(self, rule: str, energy: Floats | None, weight: Floats | HillHistory | None, **traits: Any) -> Bias:
        return Bias(self.action, traits.pop("kind", self.name), rule, energy, weight, **traits)

    def fetch(self, *components: str) -> bool:
        """Join another table of the run that has one of these components, unless this one does."""
        return bool(self.action.label) and self.scene.fetch([f"{self.action.label}.{part}" for part in components])

    def printed(self) -> tuple[str, Floats] | None:
        """Its energy's columns in words, and their sum."""
        columns = energy_columns(self.scene.components(self.action))
        if not columns:
            return None
        return " + ".join(columns), sum(map(self.scene.finite, columns[1:]), self.scene.finite(columns[0]))

    def adds_nothing(self) -> bool:
        """Whether the input says that an adaptive bias stood still during this table's rows."""
        scene, action = self.scene, self.action
        if scene.description is None or scene.table.times is None:
            return False
        stride = max((printing.number("STRIDE", 1) for printing in scene.description.named("PRINT")), default=1)
        is_over = action.number("UPDATE_UNTIL", np.inf) <= scene.table.times[scene.rows[0]]
        return bool(
            is_over or action.number("HEIGHT") == 0 or action.number("PACE") >= stride * len(scene.table.values)
        )

    def tallies(self, *components: str) -> Hashable:
        """Walkers print the same numbers about the bias that they share."""
        columns = self.scene.components(self.action)
        return tally_marks([self.scene.table.column(columns[part]) for part in components if part in columns])

    def warn_if_alone(self, times: Floats) -> None:
        """Walkers under MPI lay their hills or kernels together, so each of these times should stand several times."""
        if self.action.has("WALKERS_MPI") and len(times) > 1 and times[0] != times[1]:
            warn(
                f"{self.action.name} has WALKERS_MPI, but only one walker added to its bias, so the replicas shared "
                "nothing. GROMACS needs PLUMED's patch for that, also from 2025 on"
            )

    def refusal(self, problem: str, cure: str) -> PcavarsError:
        keep = (
            f"--keep {self.action.handle} would leave it in the result, which is right only if it is part of the system"
        )
        return PcavarsError(f"{self.scene.table.file}: {self.action.title} {problem}. {cure}. {keep}")


def stated_temperature(action: Action, unit: Unit) -> Clue | None:
    """By its TEMP, or by the kT that a log lists for it."""
    if (temperature := action.number("TEMP")) > 0:
        return Clue(unit.boltzmann * temperature, f"the TEMP of {action.title}")
    return Clue(thermal_energy, action.title) if (thermal_energy := action.number("KBT")) > 0 else None


def tally_marks(columns: Sequence[Floats]) -> Hashable:
    marks = [np.round(np.nan_to_num(values[: 1 << 12][:: 1 << 6]), 3) + 0.0 for values in columns]
    return b"".join(mark.tobytes() for mark in marks) if any(len(np.unique(mark)) > 3 for mark in marks) else None
