"""A PLUMED input as a force in OpenMM."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import unit

from pcavars.dynamics.running.checkpoint import Checkpoint
from pcavars.dynamics.running.kernel import new_kernel, plumed_errors
from pcavars.dynamics.running.outputs import last_updates
from pcavars.dynamics.running.settings import SystemSettings
from pcavars.dynamics.running.system import Molecules
from pcavars.dynamics.running.written import WriteFailures
from pcavars.io.formats.language.plumed_input import action_of
from pcavars.support.aliases import Floats, Ints
from pcavars.support.output import scratch_folder

FORCE_GROUP = 31
_FEW_ATOMS = 200  # up to here, choosing those that PLUMED needs would cost more than handing it all
_ONLY_AT_ZERO = 2**31 - 1  # a stride


class Bridge:
    """It reads and writes in the working directory.

    OpenMM asks for the energy several times in a step, as for a barostat's trial, and its last call gives the forces
    that move the atoms. So PLUMED updates, which adds hills and prints rows, at the first call of the next step.
    """

    def __init__(
        self, statements: Sequence[str], molecules: Molecules, settings: SystemSettings, log: Path, start: Checkpoint
    ) -> None:
        """From a `start` after step 0, it continues an earlier run, which has done that step."""
        count = len(start.atoms.positions)
        self.molecules = molecules
        self.atoms: Ints = np.arange(count)
        self.failure: BaseException | None = None  # OpenMM would pass on only its text
        self._positions, self._forces = start.atoms.positions.copy(), np.zeros((count, 3))
        self._box = np.zeros((3, 3)) if molecules.box is None else start.atoms.box.copy()
        self._energy, self._stop, self._wanted = np.zeros(1), np.zeros(1, np.intc), np.zeros(1, np.intc)
        arrays: dict[str, Floats | None] = {"Positions": self._positions, "Forces": self._forces, "Box": self._box}
        arrays |= {"Virial": np.zeros((3, 3)), "Masses": molecules.masses, "Charges": molecules.charges}
        self._arrays = [(f"set{name}", array) for name, array in arrays.items() if array is not None]
        self._step = self._updated = start.step or -1
        self._step_number = np.zeros(1, np.int64)
        self._finished: tuple[Floats, Floats, tuple[float, Floats]] | None = None  # see finish_step
        self._fractions: Floats | None = None  # of the box's vectors, at which the atoms were last; see _unwrap
        self._saving_steps = last_updates(statements, settings.dt)
        self.write_failures = WriteFailures()
        self._read = position_reader()
        self._unbiased: Any = None
        self.needs_energy = any(action_of(statement) == "ENERGY" for statement in statements)
        self._kernel = new_kernel()
        self._send = self._kernel.cmd
        constants = {"Natoms": count, "MDEngine": "OpenMM", "Timestep": float(settings.dt), "LogFile": str(log)}
        constants |= {"KbT": float(settings.thermal_energy), "Restart": int(start.step > 0)}
        # As a file, and not line by line: from 2.10 on, UNITS converts ENERGY only if both are read in "init".
        with scratch_folder() as folder:
            (folder / "plumed.dat").write_text("".join(f"{statement}\n" for statement in statements))
            with plumed_errors("PLUMED refused the input"):
                for name, value in (constants | {"PlumedDat": str(folder / "plumed.dat")}).items():
                    self._send(f"set{name}", value)
                self._send("init")
                self._send("setStopFlag", self._stop)

    @property
    def wants_to_stop(self) -> bool:
        return bool(self._stop[0])

    def needed_atoms(self) -> Ints:
        """Before the first step, at which every action is active."""
        if len(self.atoms) <= _FEW_ATOMS or self.needs_energy:
            return self.atoms
        with scratch_folder() as folder, plumed_errors("PLUMED stopped in the first step"):
            path = folder / "atoms"
            self._send("readInputLine", f"DEBUG logRequestedAtoms STRIDE={_ONLY_AT_ZERO} FILE={{{path}}}")
            for _ in range(2):  # in its very first calculation PLUMED takes all atoms
                self._calculate(0)
            self.write_failures.flush()
            return np.unique(np.array(path.read_text().splitlines()[-1].partition(":")[2].split() or ["0"], np.int64))

    def force(self, atoms: Ints, platform: Any, properties: dict[str, str]) -> Any:
        """On these atoms only. Call it before adding it to the system."""
        if self.needs_energy:
            self._sites = self.molecules.virtual_sites
            idle = openmm.VerletIntegrator(0.001)
            self._unbiased = openmm.Context(deepcopy(self.molecules.system), idle, platform, properties)
        is_part = len(atoms) < len(self.atoms)
        self.atoms, self._given = atoms, np.empty((len(atoms), 3)) if is_part else self._positions
        if self.molecules.box is not None and platform.getName() not in ("Reference", "CPU"):
            self._fractions = self._positions[atoms] @ np.linalg.inv(self._box)
        force = openmm.PythonForce(lambda state: self._compute(state))
        force.setForceGroup(FORCE_GROUP)
        force.setUsesPeriodicBoundaryConditions(self.molecules.box is not None)
        if is_part:
            force.setParticles(atoms.tolist())
        return force

    def finish_step(self, context: Any, saves_state: bool) -> None:
        """Let PLUMED update for the context's step now, and write all out. `saves_state`: also grids and STATE.

        OpenMM will ask for this step's forces again. It gets the same ones, since ACCELERATION counts each calculation.
        """
        context.getState(energy=True, groups={FORCE_GROUP})
        if self._step != self._updated:
            energy, forces = self._result
            self._finished = self._given.copy(), self._box.copy(), (energy, forces.copy())
            self._update(saves_state)
        self.write_failures.flush()

    def run_final_jobs(self) -> None:
        """Let the actions write that wait for the end of a run, as DUMPGRID does without a STRIDE."""
        self.write_failures.clear()
        self._send("runFinalJobs")
        self.write_failures.check()

    def close(self) -> None:
        self.write_failures.clear()
        self._kernel.finalize()
        self.write_failures.check()

    def _compute(self, state: Any) -> tuple[float, Floats]:
        try:
            step = state.getStepCount()
            if step != self._step and self._step != self._updated:
                self._update()
            self._step = step
            self._take_atoms(state)
            if self._finished is not None:
                positions, box, result = self._finished
                if step == self._updated and np.array_equal(positions, self._given) and np.array_equal(box, self._box):
                    return result
                self._finished = None
            self._calculate(step)
            self._result = self._bias_and_forces()
            return self._result
        except BaseException as error:
            self.failure = error
            raise

    def _take_atoms(self, state: Any) -> None:
        self._read(state, self._given)
        if self.molecules.box is not None:
            self._box[:] = state.getPeriodicBoxVectors(asNumpy=True).value_in_unit(unit.nanometer)
        if self._fractions is not None:
            self._unwrap(self._fractions)
        if self._given is not self._positions:
            self._positions[self.atoms] = self._given

    def _unwrap(self, last: Floats) -> None:
        """Put each atom at the image nearest its last place. A GPU moves molecules into the box, unlike the CPU."""
        fractions = self._given @ np.linalg.inv(self._box)
        jumps = np.rint(last - fractions)
        self._given += jumps @ self._box
        self._fractions = fractions + jumps

    def _bias_and_forces(self) -> tuple[float, Floats]:
        if not math.isfinite(energy := self._energy.item()):
            raise ArithmeticError(f"the bias is {energy}")
        if self._given is self._positions:
            return energy, self._forces
        forces, self._forces[self.atoms] = self._forces[self.atoms], 0.0
        return energy, forces

    def _calculate(self, step: int) -> None:
        send = self._send
        if step == 0 or len(self.atoms) == len(self._forces):
            self._forces.fill(0.0)
        self._step_number[0] = step
        send("setStepLong", self._step_number)
        for command, array in self._arrays:
            send(command, array)
        send("prepareCalc")
        unbiased = self._give_energy() if self.needs_energy else None
        send("performCalcNoUpdate")
        send("getBias", self._energy)
        if unbiased is not None:
            self._forces -= unbiased

    def _give_energy(self) -> Floats | None:
        """A bias on ENERGY scales the system's own forces, so PLUMED gets those too. Returns them."""
        self._send("isEnergyNeeded", self._wanted)
        if not self._wanted[0]:
            return None
        if self.molecules.box is not None:
            self._unbiased.setPeriodicBoxVectors(*self._box)
        self._unbiased.setPositions(self._positions)
        state = self._unbiased.getState(energy=True, forces=True)
        forces = state.getForces(asNumpy=True).value_in_unit_system(unit.md_unit_system)
        forces[self._sites] = 0.0  # OpenMM has spread these over the real atoms already, and would do so again
        self._forces[:] = forces
        self._potential = np.array([state.getPotentialEnergy().value_in_unit(unit.kilojoule_per_mole)])
        self._send("setEnergy", self._potential)
        return forces

    def _update(self, saves_state: bool = False) -> None:
        self.write_failures.clear()
        if saves_state or self._step in self._saving_steps:
            self._send("doCheckPoint", 1)
            self._send("update")
            self._send("doCheckPoint", 0)
        else:
            self._send("update")
        self.write_failures.check()
        self._updated = self._step


def position_reader() -> Callable[[Any, Floats], None]:
    """Copies a State's positions, in nm, into an array.

    The public way attaches units, which takes a third of a small molecule's step. So OpenMM's own helper is used for
    as long as it exists and gives the same numbers.
    """

    def quickly(state: Any, positions: Floats) -> None:
        state._getVectorAsNumpy(openmm.State.Positions, positions)  # noqa: SLF001

    system, expected, found = openmm.System(), np.array([[1.0, 2.0, 3.0]]), np.zeros((1, 3))
    system.addParticle(1.0)
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(expected)
    try:
        quickly(context.getState(positions=True), found)
    except Exception:
        return read_positions
    return quickly if np.array_equal(found, expected) else read_positions


def read_positions(state: Any, positions: Floats) -> None:
    positions[:] = state.getPositions(asNumpy=True).value_in_unit(unit.nanometer)
