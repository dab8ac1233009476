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

_CHUNK = 250  # steps


class Equilibration:
    """Making one checks the structure, and simulates nothing yet. `positions` (N, 3) are its own, made whole."""

    def __init__(self, molecules: Molecules, settings: SystemSettings) -> None:
        self.molecules, self.settings = molecules, settings
        bonds = Bonds(molecules, trusts_topology=settings.system is None)
        self.positions = starting_positions(molecules, bonds, settings)
        self._isomer = Stereochemistry(bonds, self.positions)

    @property
    def steps(self) -> int:
        return round(self.settings.equilibration / self.settings.dt)

    def run(self, dynamics: Dynamics, count_steps: Callable[[int], object]) -> Atoms:
        """Minimise and equilibrate, unless the settings skip both. `count_steps` hears of the progress."""
        dynamics.start_from(self._minimised(dynamics) if self.settings.equilibration else self.positions)
        for done in range(0, self.steps, _CHUNK):
            dynamics.advance(count := min(_CHUNK, self.steps - done))
            dynamics.atoms()
            count_steps(count)
        atoms = dynamics.atoms()
        # An amide may flip by itself in dynamics. A centre never does.
        self._require_none(self._isomer.changes(atoms.positions, centres_only=True), "the equilibration")
        return atoms

    def _minimised(self, dynamics: Dynamics) -> Floats:
        positions = dynamics.minimised(self.positions)
        if self._isomer.changes(positions):
            # Atoms that overlap can push a centre through itself. So let them part while it is held.
            held = self.molecules._replace(system=deepcopy(self.molecules.system))
            held.system.addForce(self._isomer.restraint())
            positions = dynamics.minimised(Dynamics(held, self.settings, dynamics.seed, None).minimised(self.positions))
        self._require_none(self._isomer.changes(positions), "minimising")
        return positions

    def _require_none(self, changes: list[str], cause: str) -> None:
        if changes:
            raise PcavarsError(
                f"{cause} inverted {listing(changes, 3)}, so another isomer than that of {self.settings.structure} "
                "would be simulated. Look there for atoms that overlap, or for a force field that allows only the "
                "other form"
            )
