"""A PLUMED input as a force in OpenMM."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple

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
_NO_STEP = -1


class _FinishedStep(NamedTuple):
    """The bias energy and the forces that PLUMED gave in a step that it has finished, for these positions and box."""

    positions: Floats
    box: Floats
    energy: float
    forces: Floats


class Bridge:
    """An instance of PLUMED that acts as a force in OpenMM. It reads and writes in the working directory.

    OpenMM asks for the energy several times in a step, as for a barostat's trial, and its last call gives the forces
    that move the atoms. So PLUMED updates, which adds hills and prints rows, at the first call of the next step.

    Attributes:
        atoms: The indices of the atoms on which the force acts.
        failure: The error that the force last raised, since OpenMM passes on only its text.
        write_failures: Notices whether a write of PLUMED's has failed.
        needs_energy: Whether the input has the action ENERGY.
    """

    def __init__(
        self, statements: Sequence[str], molecules: Molecules, settings: SystemSettings, log: Path, start: Checkpoint
    ) -> None:
        """Start PLUMED with these statements. From a `start` after step 0 it restarts, and skips that step."""
        n_atoms = len(start.atoms.positions)
        self.molecules = molecules
        self.atoms: Ints = np.arange(n_atoms)
        self.failure: BaseException | None = None
        self.write_failures = WriteFailures()
        self.needs_energy = any(action_of(statement) == "ENERGY" for statement in statements)

        # PLUMED reads and writes these arrays in place.
        self._positions = start.atoms.positions.copy()
        self._forces = np.zeros((n_atoms, 3))
        self._box = np.zeros((3, 3)) if molecules.box is None else start.atoms.box.copy()
        self._bias = np.zeros(1)
        self._stop_flag = np.zeros(1, np.intc)
        self._is_energy_needed = np.zeros(1, np.intc)
        self._step_number = np.zeros(1, np.int64)
        self._arrays_of_each_step = [
            ("setPositions", self._positions),
            ("setForces", self._forces),
            ("setBox", self._box),
            ("setVirial", np.zeros((3, 3))),
            ("setMasses", molecules.masses),
        ]
        charges = molecules.charges
        if charges is not None:
            self._arrays_of_each_step.append(("setCharges", charges))

        self._step = start.step if start.step else _NO_STEP  # that which PLUMED calculated last
        self._updated_step = self._step  # that for which it updated last
        self._saving_steps = last_updates(statements, settings.dt)
        self._finished: _FinishedStep | None = None
        self._fractions: Floats | None = None  # of the box's vectors, at which the atoms were last; see _unwrap
        self._read_positions = position_reader()
        self._unbiased_context: Any = None
        self._kernel = new_kernel()
        self._send = self._kernel.cmd
        self._initialise(statements, settings, log, restarts=start.step > 0)

    def _initialise(self, statements: Sequence[str], settings: SystemSettings, log: Path, restarts: bool) -> None:
        """Tell PLUMED the constants of the run, and let it read the statements."""
        # As a file, and not line by line: from 2.10 on, UNITS converts ENERGY only if both are read in "init".
        with scratch_folder() as folder:
            input_file = folder / "plumed.dat"
            input_file.write_text("".join(f"{statement}\n" for statement in statements))
            with plumed_errors("PLUMED refused the input"):
                self._send("setNatoms", len(self.atoms))
                self._send("setMDEngine", "OpenMM")
                self._send("setTimestep", float(settings.dt))
                self._send("setLogFile", str(log))
                self._send("setKbT", float(settings.thermal_energy))
                self._send("setRestart", int(restarts))
                self._send("setPlumedDat", str(input_file))
                self._send("init")
                self._send("setStopFlag", self._stop_flag)

    @property
    def wants_to_stop(self) -> bool:
        """Whether an action, such as COMMITTOR, has asked to end the run."""
        return bool(self._stop_flag[0])

    def needed_atoms(self) -> Ints:
        """Return the indices of the atoms that the input uses; or of all, for a small system or an input with ENERGY.

        Call it before the first step, at which every action is active.
        """
        if len(self.atoms) <= _FEW_ATOMS or self.needs_energy:
            return self.atoms
        with scratch_folder() as folder, plumed_errors("PLUMED stopped in the first step"):
            path = folder / "atoms"
            self._send("readInputLine", f"DEBUG logRequestedAtoms STRIDE={_ONLY_AT_ZERO} FILE={{{path}}}")
            for _ in range(2):  # in its very first calculation PLUMED takes all atoms
                self._calculate(0)
            self.write_failures.flush()
            last_line = path.read_text().splitlines()[-1]
            indices = last_line.partition(":")[2].split()
            if not indices:  # to OpenMM, no particles would mean all
                indices = ["0"]
            return np.unique(np.array(indices, np.int64))

    def force(self, atoms: Ints, platform: Any, properties: dict[str, str]) -> Any:
        """Return the OpenMM force by which PLUMED acts on these atoms. The system must not have it yet.

        `platform` and its `properties` are those on which the system will run.
        """
        if self.needs_energy:
            self._virtual_sites = self.molecules.virtual_sites
            idle = openmm.VerletIntegrator(0.001)
            self._unbiased_context = openmm.Context(deepcopy(self.molecules.system), idle, platform, properties)
        is_on_some_atoms = len(atoms) < len(self.atoms)
        self.atoms = atoms
        # The positions as OpenMM gives them: those of the force's own atoms.
        self._given = np.empty((len(atoms), 3)) if is_on_some_atoms else self._positions
        if self.molecules.box is not None and platform.getName() not in ("Reference", "CPU"):
            self._fractions = self._positions[atoms] @ np.linalg.inv(self._box)
        force = openmm.PythonForce(lambda state: self._compute(state))
        force.setForceGroup(FORCE_GROUP)
        force.setUsesPeriodicBoundaryConditions(self.molecules.box is not None)
        if is_on_some_atoms:
            force.setParticles(atoms.tolist())
        return force

    def finish_step(self, context: Any, saves_state: bool) -> None:
        """Let PLUMED update for the present step of OpenMM's `context` now, and write out all of its files.

        With `saves_state` it writes its grids and STATE files too. OpenMM will ask for this step's forces again, and
        gets the same ones without a new calculation, since ACCELERATION counts each.
        """
        context.getState(energy=True, groups={FORCE_GROUP})  # makes PLUMED calculate this step
        if self._step != self._updated_step:
            energy, forces = self._last_result
            self._finished = _FinishedStep(self._given.copy(), self._box.copy(), energy, forces.copy())
            self._update(saves_state)
        self.write_failures.flush()

    def run_final_jobs(self) -> None:
        """Let the actions write that wait for the end of a run, as DUMPGRID does without a STRIDE."""
        self.write_failures.clear()
        self._send("runFinalJobs")
        self.write_failures.check()

    def close(self) -> None:
        """End this instance of PLUMED, which closes its files."""
        self.write_failures.clear()
        self._kernel.finalize()
        self.write_failures.check()

    def _compute(self, state: Any) -> tuple[float, Floats]:
        """Return the bias in kJ/mol and its forces in kJ/mol/nm for a State. OpenMM calls this for each evaluation."""
        try:
            step = state.getStepCount()
            if step != self._step and self._step != self._updated_step:
                self._update()  # for the step before
            self._step = step
            self._take_atoms(state)
            if self._finished is not None:
                if self._repeats(self._finished):
                    return self._finished.energy, self._finished.forces
                self._finished = None
            self._calculate(step)
            self._last_result = self._bias_and_forces()
            return self._last_result
        except BaseException as error:
            self.failure = error
            raise

    def _repeats(self, finished: _FinishedStep) -> bool:
        """Return whether OpenMM asks again for a step that PLUMED has finished, with the same positions and box."""
        return (
            self._step == self._updated_step
            and np.array_equal(finished.positions, self._given)
            and np.array_equal(finished.box, self._box)
        )

    def _take_atoms(self, state: Any) -> None:
        """Copy the positions and the box of OpenMM's State into the arrays that PLUMED reads."""
        self._read_positions(state, self._given)
        if self.molecules.box is not None:
            self._box[:] = state.getPeriodicBoxVectors(asNumpy=True).value_in_unit(unit.nanometer)
        if self._fractions is not None:
            self._unwrap(self._fractions)
        if self._given is not self._positions:
            self._positions[self.atoms] = self._given

    def _unwrap(self, last_fractions: Floats) -> None:
        """Move each atom to the periodic image nearest its last place, which is given in fractions of the box.

        A GPU moves molecules into the box, unlike the CPU.
        """
        fractions = self._given @ np.linalg.inv(self._box)
        jumps = np.rint(last_fractions - fractions)
        self._given += jumps @ self._box
        self._fractions = fractions + jumps

    def _bias_and_forces(self) -> tuple[float, Floats]:
        """Return the bias that PLUMED calculated, and its forces on the force's atoms. Raise if it is not finite."""
        bias = self._bias.item()
        if not math.isfinite(bias):
            raise ArithmeticError(f"the bias is {bias}")
        if self._given is self._positions:
            return bias, self._forces
        forces = self._forces[self.atoms]
        self._forces[self.atoms] = 0.0  # for the next calculation, which then need not clear all atoms
        return bias, forces

    def _calculate(self, step: int) -> None:
        """Let PLUMED calculate the bias and its forces at this step, without adding hills or printing."""
        send = self._send
        if step == 0 or len(self.atoms) == len(self._forces):
            self._forces.fill(0.0)
        self._step_number[0] = step
        send("setStepLong", self._step_number)
        for command, array in self._arrays_of_each_step:
            send(command, array)
        send("prepareCalc")
        unbiased_forces = self._give_energy() if self.needs_energy else None
        send("performCalcNoUpdate")
        send("getBias", self._bias)
        if unbiased_forces is not None:
            self._forces -= unbiased_forces

    def _give_energy(self) -> Floats | None:
        """Give PLUMED the unbiased potential energy and forces, and return those forces; or None if it needs neither.

        A bias on ENERGY acts by scaling the system's own forces, which is why PLUMED gets them too.
        """
        self._send("isEnergyNeeded", self._is_energy_needed)
        if not self._is_energy_needed[0]:
            return None
        if self.molecules.box is not None:
            self._unbiased_context.setPeriodicBoxVectors(*self._box)
        self._unbiased_context.setPositions(self._positions)
        state = self._unbiased_context.getState(energy=True, forces=True)
        forces = state.getForces(asNumpy=True).value_in_unit_system(unit.md_unit_system)
        # OpenMM has spread these over the real atoms already, and would do so again.
        forces[self._virtual_sites] = 0.0
        self._forces[:] = forces
        self._potential = np.array([state.getPotentialEnergy().value_in_unit(unit.kilojoule_per_mole)])
        self._send("setEnergy", self._potential)
        return forces

    def _update(self, saves_state: bool = False) -> None:
        """Let PLUMED add hills and print rows for the step that it calculated last, and if asked save its states."""
        self.write_failures.clear()
        if saves_state or self._step in self._saving_steps:
            self._send("doCheckPoint", 1)
            self._send("update")
            self._send("doCheckPoint", 0)
        else:
            self._send("update")
        self.write_failures.check()
        self._updated_step = self._step


def position_reader() -> Callable[[Any, Floats], None]:
    """Return the quickest function that copies the positions of OpenMM's State, in nm, into an array.

    The public way attaches units, which takes a third of a small molecule's step. So OpenMM's own helper is used for
    as long as it exists and gives the right numbers for a system of one particle.
    """
    expected = np.array([[1.0, 2.0, 3.0]])
    system = openmm.System()
    system.addParticle(1.0)
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(expected)
    found = np.zeros((1, 3))
    try:
        _read_positions_quickly(context.getState(positions=True), found)
    except Exception:
        return read_positions
    if np.array_equal(found, expected):
        return _read_positions_quickly
    return read_positions


def read_positions(state: Any, positions: Floats) -> None:
    """Copy the positions of OpenMM's State, in nm, into an array (N, 3), by OpenMM's public interface."""
    positions[:] = state.getPositions(asNumpy=True).value_in_unit(unit.nanometer)


def _read_positions_quickly(state: Any, positions: Floats) -> None:
    """Copy the positions of OpenMM's State, in nm, into an array (N, 3), by a private helper that attaches no units."""
    state._getVectorAsNumpy(openmm.State.Positions, positions)  # noqa: SLF001
