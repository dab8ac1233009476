"""A run's unit of energy and its temperature, from all that states them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pcavars.support.errors import PcavarsError, listing
from pcavars.support.units import BOLTZMANN, ENERGY_UNITS

# The shares by which two values of kT may differ, and still count as one.
MEASURED_TOLERANCE = 0.02  # hills on a grid give the temperature to about 1%
STATED_TOLERANCE = 0.002

_USUAL_TEMPERATURE = 300  # K
_COLD = 150  # K: a lower temperature that only the hills tell more likely means another unit of energy


class DisagreementError(PcavarsError):
    """An input or a log does not fit the table. Another may."""


class OtherSettingError(DisagreementError):
    """An input or a log does not fit the user's --temperature or --units."""


class Unit(NamedTuple):
    """A run's unit of energy.

    Attributes:
        size: The unit as a multiple of that of the results, which is kJ/mol, or else the run's own if it is natural.
        natural: Whether the run is in natural units, in which Boltzmann's constant is 1.
    """

    size: float = 1.0
    natural: bool = False

    @classmethod
    def of(cls, size: float | None) -> "Unit":
        """Return the unit of `size` kJ/mol, or natural units for None."""
        if size is None:
            return cls(natural=True)
        return cls(size)

    @property
    def boltzmann(self) -> float:
        """Boltzmann's constant in this unit."""
        if self.natural:
            return 1.0
        return BOLTZMANN / self.size

    @property
    def usual_thermal_energy(self) -> float:
        """A typical kT in this unit, for where only its rough size matters and nothing has told it."""
        if self.natural:
            return 1.0
        return _USUAL_TEMPERATURE * self.boltzmann

    @property
    def of_results(self) -> str:
        """The name of the unit in which the results of such a run are given."""
        if self.natural:
            return "natural units"
        return "kJ/mol"

    @property
    def note(self) -> str:
        """A clause that names this unit in a sentence; "" if it is the unit of the results."""
        if self.size == 1:
            return ""
        return f", in units of {self.size:g} kJ/mol"

    def temperature(self, thermal_energy: float) -> str:
        """Put a kT that is in this unit into words: "300 K", or in natural units "kT = 1"."""
        if self.natural:
            return f"kT = {thermal_energy:.4g}"
        return f"{thermal_energy / self.boltzmann:.4g} K"


class TemperatureClaim(NamedTuple):
    """What one source says of a run's temperature.

    Attributes:
        thermal_energy: kT in the run's unit.
        source: The file, action or flag that says so, as messages name it.
        from_engine: Whether the MD program told it to PLUMED.
        measured: Whether it was worked out from the run's output, and not read from a setting.
    """

    thermal_energy: float
    source: str
    from_engine: bool = False
    measured: bool = False

    def in_words(self, unit: Unit) -> str:
        """Give the temperature and its source, as in "300 K by plumed.log". `unit` is the run's."""
        return f"{unit.temperature(self.thermal_energy)} by {self.source}"


def settle_unit(file: str, units: Mapping[str, Unit | None], assumptions: list[str]) -> Unit | None:
    """Return the unit of energy of the run that wrote `file`, or None if nothing states it. Raise if sources disagree.

    `units` has what each source says, by the source's name, and None for one that says nothing. If all say nothing,
    the sentence that kJ/mol is assumed is appended to `assumptions`.
    """
    stated = {source: unit for source, unit in units.items() if unit is not None}
    if len({(round(unit.size, 6), unit.natural) for unit in stated.values()}) > 1:
        said = listing(f"{_name_of_unit(unit)} by {source}" for source, unit in stated.items())
        raise OtherSettingError(
            f"{file}: its energy unit is {said}. Leave --units out, or name the run's own input with --input"
        )
    if not stated:
        assumptions.append(
            "Energies are taken to be in kJ/mol, since nothing states their unit; --units names another."
        )
    return next(iter(stated.values()), None)


def settle_temperature(
    file: str, claims: Sequence[TemperatureClaim], given: float | None, stated_unit: Unit | None
) -> tuple[TemperatureClaim | None, list[str]]:
    """Return the thermostat's kT for the run that wrote `file`, or None if nothing tells it; and the assumptions made.

    The engine knows it best, then a setting, and then a measurement. This raises if the `claims` disagree, unless the
    user's temperature settles that in the engine's favour.

    Args:
        given: The user's temperature, which must be the run's.
        stated_unit: The run's unit of energy, or None if nothing states it.
    """
    unit = stated_unit or Unit()
    of_engine = [claim for claim in claims if claim.from_engine]
    ranked = of_engine + sorted(claims, key=lambda claim: claim.measured)
    if given is None:
        if not ranked:
            return None, []
        _require_agreement(file, ranked, unit)
        if stated_unit is None:
            _refuse_cold_run(file, ranked[0].thermal_energy)
        return ranked[0], []

    chosen = TemperatureClaim(unit.boltzmann * given, "--temperature")
    differing = [claim for claim in ranked if not _agree(claim, chosen, MEASURED_TOLERANCE)]
    if not differing:
        return chosen, []
    rival = differing[0]
    wanted = unit.temperature(chosen.thermal_energy)
    does_engine_agree = any(claim not in differing for claim in of_engine)
    if not does_engine_agree:
        raise OtherSettingError(
            f"{file}: by {rival.source} the run's temperature was {unit.temperature(rival.thermal_energy)}, not "
            f"{wanted}. {_cure(chosen, rival, unit)}"
        )
    assumption = (
        f"The thermostat is taken to have been at {wanted}, as the engine says, although it is {rival.in_words(unit)}."
    )
    return chosen, [assumption]


def require_one_setting(files: Sequence[str], units: Sequence[Unit], claims: Sequence[TemperatureClaim | None]) -> None:
    """Raise if runs were at different temperatures, as in parallel tempering, or only some are in natural units.

    The arguments have one entry for each run: its file, its unit of energy, and its thermostat's kT if that is known.
    """
    if len({unit.natural for unit in units}) > 1:
        natural = next(file for file, unit in zip(files, units, strict=True) if unit.natural)
        raise PcavarsError(f"{natural} is in natural units, and other runs are not. Pass --units natural if all are")
    known = [(file, unit, claim) for file, unit, claim in zip(files, units, claims, strict=True) if claim]
    if not known:
        return
    first_file, first_unit, first = known[0]
    for file, unit, claim in known:
        tolerance = MEASURED_TOLERANCE if claim.measured or first.measured else STATED_TOLERANCE
        ratio = claim.thermal_energy * unit.size / (first.thermal_energy * first_unit.size)
        if not abs(ratio - 1) <= tolerance:
            raise PcavarsError(
                "the runs were at different temperatures: "
                f"{first_file} at {first_unit.temperature(first.thermal_energy)} and "
                f"{file} at {unit.temperature(claim.thermal_energy)}. Give only those of one temperature"
            )


def _name_of_unit(unit: Unit) -> str:
    """Name a unit of energy for a message: "natural", or as in "4.184 kJ/mol"."""
    if unit.natural:
        return "natural"
    return f"{unit.size:g} kJ/mol"


def _require_agreement(file: str, claims: Sequence[TemperatureClaim], unit: Unit) -> None:
    """Raise if a claim on the temperature of the run that wrote `file` differs from the first claim."""
    best = claims[0]
    for claim in claims:
        if not _agree(claim, best, MEASURED_TOLERANCE):
            raise PcavarsError(
                f"{file}: the run's temperature was {best.in_words(unit)} and {claim.in_words(unit)}. "
                f"{_cure(best, claim, unit)}"
            )


def _refuse_cold_run(file: str, thermal_energy: float) -> None:
    """Raise if a kT in an unstated unit is so low in kJ/mol that `file` is more likely in another unit."""
    if thermal_energy < BOLTZMANN * _COLD:
        cold = Unit().temperature(thermal_energy)
        usual = Unit().temperature(ENERGY_UNITS["kcal/mol"] * thermal_energy)
        raise PcavarsError(
            f"no input or log states the energy unit of {file}. In kJ/mol its run would have been at {cold}, and in "
            f"kcal/mol at {usual}. Name its input with --input, or its unit, as in --units kcal/mol, kj/mol or natural"
        )


def _agree(first: TemperatureClaim, second: TemperatureClaim, tolerance: float) -> bool:
    """Tell whether two values of kT in one unit differ by at most the share `tolerance` of the second."""
    return abs(first.thermal_energy / second.thermal_energy - 1) <= tolerance


def _cure(chosen: TemperatureClaim, rival: TemperatureClaim, unit: Unit) -> str:
    """Return the advice that ends the message on a `rival` claim, which contradicts the `chosen` temperature."""
    if rival.from_engine:
        return (
            "Give only runs of one temperature, and pass that; if the engine gave PLUMED a wrong kT, move that log away"
        )
    if chosen.from_engine:
        return "Pass the thermostat's as --temperature"
    ratio = chosen.thermal_energy / rival.thermal_energy
    if rival.measured and not 0.5 < ratio < 2:
        return f"If its energies are in units of {ratio * unit.size:.3g} kJ/mol, or natural, name them with --units"
    return "Pass the run's own as --temperature, and give only runs of one temperature"
