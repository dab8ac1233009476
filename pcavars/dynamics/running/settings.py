"""What the user says about a system and its dynamics."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pcavars.support.errors import PcavarsError, listing, require_positive
from pcavars.support.units import BOLTZMANN

SOLVENTS = ("vacuum", "hct", "obc1", "obc2", "gbn", "gbn2")
USUAL_FRICTION = 1.0  # 1/ps
_LONGEST_STEP, _LONGEST_COARSE_STEP = 0.005, 0.05  # ps: for atoms, and for what may be a coarse-grained model
_SHORTEST_CUTOFF, _LONGEST_EDGE = 0.5, 100.0  # nm


@dataclass(frozen=True)
class SystemSettings:
    """forcefield: OpenMM's XML files, or the parameter files of a CHARMM `topology`.

    solvent: "vacuum" or a model of implicit solvent, in place of the structure's box.
    temperature: in K. pressure: in bar, or None for constant volume. dt and equilibration: in ps.
    system: a serialised System of OpenMM's, in place of a force field. box: three edges in nm, in place of the file's.
    cutoff: in nm, or None for the force field's usual one. friction: of the thermostat, in 1/ps.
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
        longest = _LONGEST_COARSE_STEP if self.system or self.topology else _LONGEST_STEP
        if self.dt > longest:
            raise PcavarsError(f"expected a time step in ps, such as 0.002, of at most {longest}; found {self.dt:g}")
        if not 0 <= self.equilibration < np.inf:
            raise PcavarsError(f"expected an equilibration of zero or more ps, found {self.equilibration}")
        require_positive(equilibration=self.equilibration or None)
        if self.solvent not in (None, *SOLVENTS):
            raise PcavarsError(f"expected a solvent among {listing(SOLVENTS)}; found {self.solvent!r}")
        if self.cutoff is not None and not _SHORTEST_CUTOFF <= self.cutoff < np.inf:
            raise PcavarsError(f"expected a cutoff of at least {_SHORTEST_CUTOFF} nm, found {self.cutoff:g}")
        if self.box is not None:
            if np.shape(self.box) != (3,) or not all(0 < edge <= _LONGEST_EDGE for edge in self.box):
                raise PcavarsError(f"expected a box of three edges, each up to {_LONGEST_EDGE:g} nm; found {self.box}")
            if self.solvent:
                raise PcavarsError("--solvent runs without a box, so it does not go with --box. Leave one out")
        for flag, value in {
            "--forcefield": self.forcefield,
            "--solvent": self.solvent,
            "--cutoff": self.cutoff,
        }.items():
            if self.system and value:
                raise PcavarsError(f"a --system is simulated as it is, so {flag} would have no effect. Leave it out")

    @property
    def thermal_energy(self) -> float:
        return BOLTZMANN * self.temperature

    def steps_in(self, picoseconds: float, what: str) -> int:
        steps = round(picoseconds / self.dt)
        if steps < 1 or abs(steps * self.dt - picoseconds) > 1e-6 * picoseconds:
            raise PcavarsError(f"{what}, {picoseconds:g} ps, is no whole number of steps of {self.dt:g} ps")
        return steps


def require_seed(seed: object) -> None:
    if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
        raise PcavarsError(f"expected a whole number from 0 as the seed, found {seed!r}")


def derived_seed(*keys: int) -> int:
    """For one stretch of dynamics. It is never 0, which asks engines for a random one, and fits their 32 bits."""
    return int(np.random.default_rng(keys).integers(1, 2**31 - 1))


def random_seed() -> int:
    return int(np.random.default_rng().integers(1, 1_000_000))
