"""What the user says about a system and its dynamics."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pcavars.support.errors import PcavarsError, listing, require_positive
from pcavars.support.units import BOLTZMANN

SOLVENTS = ("vacuum", "hct", "obc1", "obc2", "gbn", "gbn2")
USUAL_FRICTION = 1.0  # 1/ps
_LONGEST_STEP = 0.005  # ps, for atoms
_LONGEST_COARSE_STEP = 0.05  # ps, for what may be a coarse-grained model
_SHORTEST_CUTOFF = 0.5  # nm
_LONGEST_EDGE = 100.0  # nm


@dataclass(frozen=True)
class SystemSettings:
    """What the user says about a system and its dynamics. Making one checks the values, but reads no file.

    Attributes:
        structure: The file with the positions.
        forcefield: OpenMM's XML files, or the parameter files of a CHARMM `topology`.
        topology: An Amber, GROMACS or CHARMM topology.
        solvent: "vacuum" or a model of implicit solvent, in place of the structure's box.
        temperature: The thermostat's temperature in K.
        pressure: The pressure in bar, or None for constant volume.
        platform: The name of OpenMM's platform, or None for the fastest.
        dt: The time step in ps.
        equilibration: The length in ps of the unbiased run before time zero; 0 skips the minimisation too.
        system: A serialised System of OpenMM's, in place of a force field.
        box: Three edges in nm, in place of the structure's box.
        cutoff: The nonbonded cutoff in nm, or None for the force field's usual one.
        friction: The thermostat's friction in 1/ps.
    """

    structure: Path
    forcefield: Sequence[str] = ()
    topology: Path | None = None
    solvent: str | None = None
    temperature: float = 300.0
    pressure: float | None = None
    platform: str | None = None
    dt: float = 0.002
    equilibration: float = 20.0
    system: Path | None = None
    box: Sequence[float] | None = None
    cutoff: float | None = None
    friction: float = USUAL_FRICTION

    def __post_init__(self) -> None:
        require_positive(temperature=self.temperature, pressure=self.pressure, dt=self.dt, friction=self.friction)
        self._check_times()
        self._check_surroundings()
        if self.system:
            self._check_flags_beside_system()

    def _check_times(self) -> None:
        """Raise if the time step is too long, or the length of the equilibration is negative or not finite."""
        longest = _LONGEST_COARSE_STEP if self.system or self.topology else _LONGEST_STEP
        if self.dt > longest:
            raise PcavarsError(f"expected a time step in ps, such as 0.002, of at most {longest}; found {self.dt:g}")
        if not 0 <= self.equilibration < np.inf:
            raise PcavarsError(f"expected an equilibration of zero or more ps, found {self.equilibration}")
        if self.equilibration:
            require_positive(equilibration=self.equilibration)  # for its upper limit

    def _check_surroundings(self) -> None:
        """Raise if the solvent, the cutoff or the box is impossible, or if both a solvent and a box are given."""
        if self.solvent not in (None, *SOLVENTS):
            raise PcavarsError(f"expected a solvent among {listing(SOLVENTS)}; found {self.solvent!r}")
        if self.cutoff is not None and not _SHORTEST_CUTOFF <= self.cutoff < np.inf:
            raise PcavarsError(f"expected a cutoff of at least {_SHORTEST_CUTOFF} nm, found {self.cutoff:g}")
        if self.box is None:
            return
        if np.shape(self.box) != (3,) or not all(0 < edge <= _LONGEST_EDGE for edge in self.box):
            raise PcavarsError(f"expected a box of three edges, each up to {_LONGEST_EDGE:g} nm; found {self.box}")
        if self.solvent:
            raise PcavarsError("--solvent runs without a box, so it does not go with --box. Leave one out")

    def _check_flags_beside_system(self) -> None:
        """Raise if a setting for building a system is given, which a serialised System leaves without effect."""
        for_building = {"--forcefield": self.forcefield, "--solvent": self.solvent, "--cutoff": self.cutoff}
        for flag, value in for_building.items():
            if value:
                raise PcavarsError(f"a --system is simulated as it is, so {flag} would have no effect. Leave it out")

    @property
    def thermal_energy(self) -> float:
        """The thermal energy kT in kJ/mol."""
        return BOLTZMANN * self.temperature

    @property
    def box_edges(self) -> list[float] | None:
        """The edges in nm of the box that was asked for, as plain numbers that JSON takes; None if none was."""
        if self.box is None:
            return None
        return [float(edge) for edge in self.box]

    @property
    def unusual_friction(self) -> float | None:
        """The friction in 1/ps, or None if it is the default."""
        if self.friction == USUAL_FRICTION:
            return None
        return self.friction

    def steps_in(self, picoseconds: float, what: str) -> int:
        """Return the number of steps in a time, or raise if it is no whole number. Messages call the time `what`."""
        steps = round(picoseconds / self.dt)
        if steps < 1 or abs(steps * self.dt - picoseconds) > 1e-6 * picoseconds:
            raise PcavarsError(f"{what}, {picoseconds:g} ps, is no whole number of steps of {self.dt:g} ps")
        return steps


def require_seed(seed: object) -> None:
    """Raise unless the seed is None or a whole number from 0."""
    if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
        raise PcavarsError(f"expected a whole number from 0 as the seed, found {seed!r}")


def derived_seed(*keys: int) -> int:
    """Return the seed of one stretch of dynamics, which depends only on these keys, such as a run's seed and a step.

    It is never 0, which asks engines for a random one, and it fits their 32 bits.
    """
    return int(np.random.default_rng(keys).integers(1, 2**31 - 1))


def random_seed() -> int:
    """Draw a seed of at most six digits, for a run that was given none."""
    return int(np.random.default_rng().integers(1, 1_000_000))
