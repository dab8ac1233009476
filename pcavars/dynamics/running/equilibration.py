"""From a structure to the atoms at time zero: minimised, equilibrated, and still the same isomer."""

from collections.abc import Callable
from copy import deepcopy

from pcavars.dynamics.running.bonds import Bonds
from pcavars.dynamics.running.checkpoint import Atoms
from pcavars.dynamics.running.dynamics import Dynamics
from pcavars.dynamics.running.settings import SystemSettings
from pcavars.dynamics.running.start import starting_positions
from pcavars.dynamics.running.stereo import Stereochemistry
from pcavars.dynamics.running.system import Molecules
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing

_STEPS_BETWEEN_CHECKS = 250


class Equilibration:
    """The minimisation and the unbiased run before time zero. Making one checks the structure, but simulates nothing.

    Attributes:
        positions: The structure's positions (N, 3) in nm, with each molecule whole.
    """

    def __init__(self, molecules: Molecules, settings: SystemSettings) -> None:
        self.molecules = molecules
        self.settings = settings
        bonds = Bonds(molecules, trusts_topology=settings.system is None)
        self.positions = starting_positions(molecules, bonds, settings)
        self._isomer = Stereochemistry(bonds, self.positions)

    @property
    def steps(self) -> int:
        """The number of steps of the unbiased run."""
        return round(self.settings.equilibration / self.settings.dt)

    def run(self, dynamics: Dynamics, count_steps: Callable[[int], object]) -> Atoms:
        """Minimise and equilibrate, unless the settings skip both, and return the atoms at time zero.

        `count_steps` is called with the number of steps of each stretch that has been made.
        """
        if self.settings.equilibration:
            dynamics.start_from(self._minimised(dynamics))
        else:
            dynamics.start_from(self.positions)
        for done in range(0, self.steps, _STEPS_BETWEEN_CHECKS):
            count = min(_STEPS_BETWEEN_CHECKS, self.steps - done)
            dynamics.advance(count)
            dynamics.atoms()  # raises if the dynamics have blown up
            count_steps(count)
        atoms = dynamics.atoms()
        # An amide may flip by itself in dynamics. A centre never does.
        self._require_same_isomer(self._isomer.changes(atoms.positions, centres_only=True), "the equilibration")
        return atoms

    def _minimised(self, dynamics: Dynamics) -> Floats:
        """Return the structure's positions (N, 3) in nm after minimising, or raise if that gives another isomer."""
        positions = dynamics.minimised(self.positions)
        if self._isomer.changes(positions):
            # Atoms that overlap can push a centre through itself. So let them part while it is held.
            restrained = self.molecules._replace(system=deepcopy(self.molecules.system))
            restrained.system.addForce(self._isomer.restraint())
            parted = Dynamics(restrained, self.settings, dynamics.seed, None).minimised(self.positions)
            positions = dynamics.minimised(parted)
        self._require_same_isomer(self._isomer.changes(positions), "minimising")
        return positions

    def _require_same_isomer(self, inverted: list[str], cause: str) -> None:
        """Raise if any centre or bond is named as `inverted`. The message blames the `cause`, such as "minimising"."""
        if inverted:
            raise PcavarsError(
                f"{cause} inverted {listing(inverted, 3)}, so another isomer than that of {self.settings.structure} "
                "would be simulated. Look there for atoms that overlap, or for a force field that allows only the "
                "other form"
            )
