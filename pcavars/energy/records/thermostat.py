"""A run's unit of energy and its temperature, from all that states them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pcavars.support.errors import PcavarsError, listing
from pcavars.support.units import BOLTZMANN, ENERGY_UNITS

_SAME = 0.02  # hills on a grid give the temperature to about 1%
_EXACTLY = 0.002
_COLD = 150  # K: a lower temperature that only the hills tell more likely means another unit of energy


class DisagreementError(PcavarsError):
    """An input or a log does not fit the table. Another may."""


class OtherSettingError(DisagreementError):
    """It does not fit the user's --temperature or --units."""


class Unit(NamedTuple):
    """A run's unit of energy, as its `size` in that of the results: kJ/mol, or else the run's own if `natural`."""

    size: float = 1.0
    natural: bool = False

    @classmethod
    def of(cls, size: float | None) -> "Unit":
        return cls(1.0, True) if size is None else cls(size)

    @property
    def boltzmann(self) -> float:
        return 1.0 if self.natural else BOLTZMANN / self.size

    @property
    def usual_thermal_energy(self) -> float:
        """Where only the size of kT matters, and nothing has told it."""
        return 1.0 if self.natural else 300 * self.boltzmann

    @property
    def of_results(self) -> str:
        return "natural units" if self.natural else "kJ/mol"

    @property
    def note(self) -> str:
        return "" if self.size == 1 else f", in units of {self.size:g} kJ/mol"

    def temperature(self, thermal_energy: float) -> str:
        return f"kT = {thermal_energy:.4g}" if self.natural else f"{thermal_energy / self.boltzmann:.4g} K"


class Clue(NamedTuple):
    """kT in the run's unit, and its `source`. One that is `measured` comes from its output, not from a setting."""

    thermal_energy: float
    source: str
    from_engine: bool = False
    measured: bool = False


def settle_unit(file: str, claims: Mapping[str, Unit | None], assumptions: list[str]) -> Unit | None:
    """`claims` has what each source says. None if nothing does."""
    known = {source: unit for source, unit in claims.items() if unit is not None}
    if len({(round(unit.size, 6), unit.natural) for unit in known.values()}) > 1:
        said = (f"{'natural' if u.natural else f'{u.size:g} kJ/mol'} by {source}" for source, u in known.items())
        raise OtherSettingError(
            f"{file}: its energy unit is {listing(said)}. Leave --units out, or name the run's own input with --input"
        )
    if not known:
        assumptions.append(
            "Energies are taken to be in kJ/mol, since nothing states their unit; --units names another."
        )
    return next(iter(known.values()), None)


def settle_temperature(
    file: str, clues: Sequence[Clue], given: float | None, stated_unit: Unit | None, assumptions: list[str]
) -> Clue | None:
    """The thermostat's kT. The engine knows it best, and a `given` temperature must be the run's."""
    unit, engine = stated_unit or Unit(), [clue for clue in clues if clue.from_engine]
    ranked = engine + sorted(clues, key=lambda clue: clue.measured)
    if given is None and not clues:
        return None
    chosen = ranked[0] if given is None else Clue(unit.boltzmann * given, "--temperature")
    others = [clue for clue in ranked if not _are_same(clue, chosen, _SAME)]
    if others and given is None:
        said = (f"{unit.temperature(clue.thermal_energy)} by {clue.source}" for clue in (chosen, others[0]))
        raise PcavarsError(f"{file}: the run's temperature was {' and '.join(said)}. {_cure(chosen, others[0], unit)}")
    if others and set(engine) <= set(others):
        found, wanted = unit.temperature(others[0].thermal_energy), unit.temperature(chosen.thermal_energy)
        raise OtherSettingError(
            f"{file}: by {others[0].source} the run's temperature was {found}, not {wanted}. "
            + _cure(chosen, others[0], unit)
        )
    for clue in others[:1]:
        assumptions.append(
            f"The thermostat is taken to have been at {unit.temperature(chosen.thermal_energy)}, as the engine says, "
            f"although it is {unit.temperature(clue.thermal_energy)} by {clue.source}."
        )
    if given is None and stated_unit is None and chosen.thermal_energy < BOLTZMANN * _COLD:
        cold, usual = (unit.temperature(size * chosen.thermal_energy) for size in (1, ENERGY_UNITS["kcal/mol"]))
        raise PcavarsError(
            f"no input or log states the energy unit of {file}. In kJ/mol its run would have been at {cold}, and in "
            f"kcal/mol at {usual}. Name its input with --input, or its unit, as in --units kcal/mol, kj/mol or natural"
        )
    return chosen


def require_one_setting(files: Sequence[str], units: Sequence[Unit], clues: Sequence[Clue | None]) -> None:
    """Refuse runs at different temperatures, as the replicas of parallel tempering are."""
    if len({unit.natural for unit in units}) > 1:
        natural = next(file for file, unit in zip(files, units, strict=True) if unit.natural)
        raise PcavarsError(f"{natural} is in natural units, and other runs are not. Pass --units natural if all are")
    known = [(file, unit, clue) for file, unit, clue in zip(files, units, clues, strict=True) if clue]
    in_one_unit = [clue._replace(thermal_energy=clue.thermal_energy * unit.size) for _, unit, clue in known]
    for entry, clue in zip(known, in_one_unit, strict=True):
        if not _are_same(clue, in_one_unit[0], _SAME if clue.measured or in_one_unit[0].measured else _EXACTLY):
            said = (
                f"{file} at {unit.temperature(known_clue.thermal_energy)}"
                for file, unit, known_clue in (known[0], entry)
            )
            raise PcavarsError(
                f"the runs were at different temperatures: {' and '.join(said)}. Give only those of one temperature"
            )


def _are_same(first: Clue, second: Clue, within: float) -> bool:
    return abs(first.thermal_energy / second.thermal_energy - 1) <= within


def _cure(chosen: Clue, other: Clue, unit: Unit) -> str:
    if other.from_engine:
        return (
            "Give only runs of one temperature, and pass that; if the engine gave PLUMED a wrong kT, move that log away"
        )
    if chosen.from_engine:
        return "Pass the thermostat's as --temperature"
    ratio = chosen.thermal_energy / other.thermal_energy
    if other.measured and not 0.5 < ratio < 2:
        return f"If its energies are in units of {ratio * unit.size:.3g} kJ/mol, or natural, name them with --units"
    return "Pass the run's own as --temperature, and give only runs of one temperature"
