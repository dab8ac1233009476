"""What all types of bias have in common: the reader of one bias, and what it returns."""

from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from pcavars.energy.hills.deposits import Deposit
from pcavars.energy.records.columns import energy_columns
from pcavars.energy.records.potentials import Potential
from pcavars.energy.records.record import RunRecord
from pcavars.energy.records.thermostat import TemperatureClaim, Unit
from pcavars.io.formats.language.action import Action
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, warn

# Columns are compared between runs in every 64th of their first 4,096 rows.
_FINGERPRINT_ROWS = slice(0, 4096, 64)


class HillHistory(NamedTuple):
    """A metadynamics whose weights must be rebuilt from its hills, for the T rows of a table.

    Attributes:
        deposits: The hills: one set for METAD, and one for each variable of PBMETAD.
        points: For each set the values (T, n) of its variables, if they were printed.
        felt: (T,) how many hills each row felt, if that is known.
    """

    deposits: Sequence[Deposit]
    points: Sequence[Floats] | None
    felt: Ints | None

    @property
    def rows(self) -> int:
        """The number of rows of the table."""
        if self.points:
            return len(self.points[0])
        assert self.felt is not None
        return len(self.felt)

    @property
    def has_offsets(self) -> bool:
        """Whether the offset c(t) can be computed. Otherwise the last bias gives the weights."""
        return self.felt is not None and len(self.deposits) == 1 and len(self.deposits[0].hills.names) <= 2


@dataclass(frozen=True, eq=False)
class Bias:
    """One bias of one run, for all T rows of its table and in its unit of energy.

    Attributes:
        action: Its line in the input.
        kind: Its type, in words.
        rule: How it enters the weights, in words.
        energy: (T,) the bias as it was applied, if that is known.
        weight: (T,) the V in a row's weight exp(V / kT), or the hills that give it; None for a bias that stays out.
        potential: The function of a static bias, if that can be evaluated on other runs' frames.
        grows: Whether it changed as the run went on.
        identity: A value that is equal for runs that share this bias; None where nothing shows that.
        confines: Whether it is meant to hold the run to a region, as an umbrella window is.
        is_kept: Whether it stays in the result.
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


class BiasTraits(NamedTuple):
    """The fields of a `Bias` that hold wherever its energy comes from. `Bias` explains each."""

    identity: Hashable = None
    grows: bool = False
    confines: bool = False


class BiasReading(NamedTuple):
    """All that was learnt by reading one bias.

    Attributes:
        bias: The bias.
        record: The record from which to read on. It has any columns that were joined for this bias, and lacks the
            rows for which the bias is unknown.
        assumptions: Sentences on what was taken for granted.
    """

    bias: Bias
    record: RunRecord
    assumptions: Sequence[str] = ()


class NamedEnergy(NamedTuple):
    """The `values` (T,) of an energy on all rows of a table, and the `rule` that says in words where they are from."""

    rule: str
    values: Floats


class BiasReader:
    """Reads one bias of one run, without changing the run's record. Each type of bias has a subclass.

    It is first asked for its `temperature_claims`, and once the temperature is settled, to `read` the bias.

    Attributes:
        name: The type of bias, in words.
        is_static: Whether biases of this type do not learn from the run.
        action: The bias's line in the input.
        record: The run.
    """

    name: ClassVar[str]
    is_static: ClassVar[bool] = False

    def __init__(self, action: Action, record: RunRecord) -> None:
        self.action = action
        self.record = record

    def on(self, record: RunRecord) -> Self:
        """Return a reader of this bias for a later record of the same run. It keeps the files that this one found."""
        if record is self.record:
            return self
        reader = copy(self)
        reader.record = record
        return reader

    def with_any_component(self, *components: str) -> Self:
        """Return a reader whose table has one of these components of the bias, such as "rbias", if the run printed one.

        If the table has one already, or no other table of the run has, this very reader is returned.
        """
        if not self.action.label:
            return self
        return self.on(self.record.with_any_column([f"{self.action.label}.{name}" for name in components]))

    @property
    def components(self) -> dict[str, str]:
        """The names of the bias's columns in the table by component, as in {"bias": "metad.bias"}."""
        return self.record.components(self.action)

    def temperature_claims(self) -> list[TemperatureClaim]:
        """Return what this bias says of the run's temperature, by its TEMP keyword."""
        return stated_temperatures([self.action], self.record.unit)

    def read(self, thermal_energy: float) -> BiasReading:
        """Work out this bias's part of the weights, or raise if that cannot be had. kT is in the run's unit."""
        raise NotImplementedError

    def read_columns(self, columns: Sequence[str]) -> BiasReading:
        """Use the sum of these printed columns as this bias's energy, as --bias-column asks."""
        total = self.record.sum_of_columns(columns)
        return self.reading(" + ".join(columns), total, total, self.traits())

    def kept(self, reason: str = "") -> Bias:
        """Return this bias as one that stays in the result. `reason` is a clause that says why, with its comma."""
        return Bias(self.action, self.name, f"kept in the result{reason}", identity=self.settings(), is_kept=True)

    def left_out(self, reason: str) -> BiasReading:
        """Return the reading of a bias that has no part in the weights. `reason` is a clause that says why."""
        return BiasReading(Bias(self.action, self.name, f"left out, since {reason}"), self.record)

    def reading(
        self,
        rule: str,
        energy: Floats | None,
        weight: Floats | HillHistory,
        traits: BiasTraits,
        kind: str = "",
        potential: Potential | None = None,
    ) -> BiasReading:
        """Make a `Bias` of these fields, and return it with this reader's record. `kind` replaces the type's name."""
        bias = Bias(self.action, kind or self.name, rule, energy, weight, potential, **traits._asdict())
        return BiasReading(bias, self.record)

    def traits(self) -> BiasTraits:
        """Return the traits of a bias that stays as it is, and that runs share if their inputs give it alike."""
        return BiasTraits(identity=self.settings())

    def settings(self) -> Hashable:
        """Return a value that is equal for runs whose inputs give this bias the same line; None if it was inferred."""
        if self.action.is_inferred:
            return None
        return self.action.statement

    def printed_energy(self) -> NamedEnergy | None:
        """Return the bias's energy as the table prints it, or None if it does not. Raise if that is not finite."""
        columns = energy_columns(self.components)
        if not columns:
            return None
        return NamedEnergy(" + ".join(columns), self.record.sum_of_columns(columns))

    def is_frozen_by_input(self) -> bool:
        """Tell whether the input says that an adaptive bias stood still during the table's rows."""
        record = self.record
        times = record.table.times
        if record.description is None or times is None:
            return False
        stride = max((printing.number("STRIDE", 1) for printing in record.actions_named("PRINT")), default=1)
        steps = stride * len(times)
        has_ended = self.action.number("UPDATE_UNTIL", np.inf) <= times[record.rows[0]]
        return bool(has_ended or self.action.number("HEIGHT") == 0 or self.action.number("PACE") >= steps)

    def fingerprint_of(self, *components: str) -> Hashable:
        """Return a value that is equal for walkers that print the same numbers in these components of their bias.

        It is None if the table has none of them, or if they hardly vary.
        """
        columns = self.components
        return fingerprint([self.record.table.column(columns[name]) for name in components if name in columns])

    def warn_if_alone(self, times: Floats) -> None:
        """Warn if the bias has WALKERS_MPI, but the `times` of its hills or kernels show only one walker."""
        # Walkers under MPI add to the bias together, so each time should stand several times.
        if self.action.has("WALKERS_MPI") and len(times) > 1 and times[0] != times[1]:
            warn(
                f"{self.action.name} has WALKERS_MPI, but only one walker added to its bias, so the replicas shared "
                "nothing. GROMACS needs PLUMED's patch for that, also from 2025 on"
            )

    def refusal(self, problem: str, cure: str) -> PcavarsError:
        """Return the error for a bias that cannot be reweighted. `problem` goes on from the bias's name."""
        return PcavarsError(
            f"{self.record.table.file}: {self.action.title} {problem}. {cure}. --keep {self.action.handle} would leave "
            "it in the result, which is right only if it is part of the system"
        )


def stated_temperatures(actions: Sequence[Action], unit: Unit) -> list[TemperatureClaim]:
    """Return the kT, in the run's `unit`, of each action that states one: by its TEMP, or as a log lists it."""
    claims = []
    for action in actions:
        if action.number("TEMP") > 0:
            claims.append(TemperatureClaim(unit.boltzmann * action.number("TEMP"), f"the TEMP of {action.title}"))
        elif action.number("KBT") > 0:
            claims.append(TemperatureClaim(action.number("KBT"), action.title))
    return claims


def fingerprint(columns: Sequence[Floats]) -> Hashable:
    """Return a value that is equal for runs in which these columns begin alike; None if they hardly vary."""
    # Adding zero turns -0.0 into 0.0, whose bytes differ.
    samples = [np.round(np.nan_to_num(values[_FINGERPRINT_ROWS]), 3) + 0.0 for values in columns]
    if not any(len(np.unique(sample)) > 3 for sample in samples):
        return None
    return b"".join(sample.tobytes() for sample in samples)
