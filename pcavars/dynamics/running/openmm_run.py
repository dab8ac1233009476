"""Running a job in OpenMM: from a structure or a checkpoint, to frames and checkpoints."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack, chdir, closing
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any
from urllib.parse import quote

from tqdm import tqdm

from pcavars.dynamics.running import memory, outputs, preflight
from pcavars.dynamics.running.bridge import Bridge
from pcavars.dynamics.running.checkpoint import (
    INPUT,
    Atoms,
    Checkpoint,
    alone_in,
    ends_of,
    first_checkpoint,
    read_checkpoint,
    roll_back,
    write_checkpoint,
)
from pcavars.dynamics.running.dynamics import Dynamics, choose_platform, describe_simulation
from pcavars.dynamics.running.equilibration import Equilibration
from pcavars.dynamics.running.failures import failures_named, lost_writes
from pcavars.dynamics.running.frame_writer import append_frame
from pcavars.dynamics.running.identity import changed_setting, identity_of, system_as_begun
from pcavars.dynamics.running.job import NS_PER_DAY, RunJob, RunOutcome, run_file
from pcavars.dynamics.running.kernel import new_kernel
from pcavars.dynamics.running.settings import derived_seed, random_seed
from pcavars.dynamics.running.written import OutputWatch
from pcavars.io.formats.language.plumed_input import action_of, read_statements, require_atoms
from pcavars.io.formats.text import read_text
from pcavars.support.errors import PcavarsError, listing, warn
from pcavars.support.output import scratch_folder, uninterrupted

_CHECKPOINT_SECONDS = 2.0  # the least wall time between two checkpoints
_CHECKPOINT_SHARE = 0.01  # the largest share of the wall time that checkpoints may take


def run_in_openmm(job: RunJob, announce: Callable[[str], object] = lambda description: None) -> RunOutcome:
    """Run a job to its end in this process, from its checkpoint if it has one, and return what was done.

    `announce` gets the description of the system, before anything is simulated. The working directory is the job's
    folder meanwhile, since that is where PLUMED reads and writes.
    """
    run = _OpenMMRun(job, announce)
    with alone_in(run_file(job.input, "lock"), str(job.input)), chdir(job.input.parent), ExitStack() as locks:
        # Another input in this folder may name the same outputs, and each run would cut back the other's rows.
        for name in sorted({os.path.normpath(name) for name in outputs.growing_files(run.statements)}):
            lock = Path(f".{quote(name, safe='')}.lock")
            locks.enter_context(alone_in(lock, f"an input that also writes {run.folder / name}"))
        return run.run_to_the_end()


class _OpenMMRun:
    """One call's work on a job. Making one checks the input and builds the system. It then works in the job's folder.

    Attributes:
        folder: The job's folder, as messages name it.
        trajectory: The XTC file, relative to that folder, as are `checkpoint_file` and PLUMED's `log`.
        statements: The PLUMED input, changed so that each bias saves what a checkpoint needs.
        growing_files: The files to which the run only adds, of which the trajectory is the first.
        identity: The settings that a continued run must keep.
    """

    def __init__(self, job: RunJob, announce: Callable[[str], object]) -> None:
        settings = job.system
        self.job = job
        self.announce = announce
        self.frame_stride = job.frame_stride()
        self.last_step = job.last_step()
        self.folder = job.input.parent
        self.trajectory = Path(run_file(job.input, "xtc").name)
        self.checkpoint_file = Path(run_file(job.input, "chk").name)
        self.log = Path(self.trajectory.name.replace("run", "plumed")).with_suffix(".log")
        self.previous_checkpoint = job.previous_checkpoint()

        given_statements = _read_input(job.input)
        preflight.require_fit(given_statements, job.input, settings.temperature)
        self.statements = list(outputs.with_saved_states(given_statements, self.trajectory.stem))
        self.growing_files = [self.trajectory.name, *outputs.growing_files(self.statements)]
        new_kernel().finalize()  # raises if PLUMED cannot start, before the system is built

        self.molecules = system_as_begun(settings, self._earlier_checkpoints())
        require_atoms(given_statements, job.input, self.molecules.system.getNumParticles())
        self.platform, self.platform_properties = choose_platform(self.molecules, settings, job.threads)
        self.identity = identity_of(job, given_statements, self.molecules)
        self.description = describe_simulation(self.molecules, settings)

    def _earlier_checkpoints(self) -> list[Path]:
        """Return the paths of the checkpoints that the run may go on from: its own, and that of the run before it."""
        if self.job.force:
            return []
        paths = [run_file(self.job.input, "chk")]
        if self.previous_checkpoint is not None:
            paths.append(self.previous_checkpoint)
        return paths

    def run_to_the_end(self) -> RunOutcome:
        """Continue or start the run, simulate until its last step or until PLUMED stops it, and return the outcome."""
        dt = self.job.system.dt
        resumes = self.checkpoint_file.exists() and not self.job.force
        start = self._resume() if resumes else self._start()
        start_time = start.step * dt
        if start.step >= self.last_step:
            return RunOutcome(self.description, start.seed, start_time, start_time, seconds=0.0)
        if resumes:
            self.announce(self.description)
        bridge = Bridge(self._prepare_plumed(start, resumes), self.molecules, self.job.system, self.log, start)
        with closing(bridge):
            if start.step == 0:
                start = start._replace(biased=bridge.needed_atoms())
            self.molecules.system.addForce(bridge.force(start.biased, self.platform, self.platform_properties))
            dynamics = self._new_dynamics(start.seed, stretch=start.step + 1)
            dynamics.time_barostat(*preflight.barostat_timing(self.statements))
            dynamics.place(start.atoms, start.step, dt)
            began = time.perf_counter()
            with failures_named(self.job, dynamics, bridge), scratch_folder() as scratch:
                end_step = self._simulate(dynamics, bridge, start, scratch)
            seconds = time.perf_counter() - began
        self._require_all_written(bridge)
        stopped = end_step < self.last_step
        return RunOutcome(self.description, start.seed, start_time, end_step * dt, seconds, stopped)

    def _require_all_written(self, bridge: Bridge) -> None:
        """Raise if one of PLUMED's writes has failed."""
        if bridge.write_failures.has_any:
            raise lost_writes([f"the files of {self.job.input}"])

    def _prepare_plumed(self, start: Checkpoint, resumes: bool) -> list[str]:
        """Move aside the log and any stale states, and return the statements with which PLUMED begins at `start`.

        `resumes` says whether that checkpoint is from an earlier call. It warns of all that a continued run forgets.
        """
        if resumes and start.step == 0:  # that call left no rows
            self.log.unlink(missing_ok=True)
            return memory.keeping_shared_hills(self.statements)
        if self.log.is_file():  # reweighting checks each part by its log, and PLUMED would keep only 100
            _back_up(self.log)
        if start.step == 0:
            return self.statements
        for name in outputs.state_files(self.statements):
            if name not in start.states and Path(name).is_file():  # it is of some other step than the checkpoint
                _back_up(Path(name))
        statements, losses = memory.continuing(self.statements)
        for loss in losses:
            warn(loss)
        return statements

    def _new_dynamics(self, seed: int, stretch: int) -> Dynamics:
        """Return dynamics whose random numbers follow from the run's `seed` and from a number for this `stretch`."""
        return Dynamics(self.molecules, self.job.system, derived_seed(seed, stretch), self.job.threads)

    def _resume(self) -> Checkpoint:
        """Put the run's files back to its checkpoint and return that, or raise if this call cannot continue the run."""
        saved = read_checkpoint(self.checkpoint_file)
        # Before the first step the input may still be put right.
        free_to_change = [INPUT] if saved.step == 0 else []
        changed = changed_setting(saved, self.identity, apart_from=free_to_change)
        if changed:
            raise PcavarsError(
                f"{self.folder / self.checkpoint_file} is of a run with another {changed}. To continue that run, "
                f"repeat its command; for a new one, {self.job.cures.start_again}"
            )
        if 0 < saved.step < self.last_step:
            obstacle = memory.obstacle_to_continuing(self.statements)
            if obstacle:
                raise PcavarsError(obstacle)
        shared_hills = []
        if saved.identity[INPUT] == self.identity[INPUT]:
            shared_hills = outputs.shared_files(self.statements)
        roll_back(saved, self.folder, shared_hills)
        if saved.step == 0:
            return self._save(first_checkpoint(saved.seed, self.identity, saved.atoms))
        return saved

    def _start(self) -> Checkpoint:
        """Equilibrate, or take the last atoms of the run before this one, and write and return the first checkpoint.

        Files of an earlier run are refused, or with `force` kept as backups.
        """
        job = self.job
        in_the_way = self._files_in_the_way()
        if in_the_way and not job.force:
            raise PcavarsError(
                f"{self.folder} holds {listing(in_the_way)}, but no checkpoint to continue them from. Put "
                f"{self.checkpoint_file} back, or {job.cures.start_again}"
            )
        obstacle = memory.obstacle_to_continuing(self.statements)
        if obstacle:
            warn(obstacle)
        seed = random_seed() if job.seed is None else job.seed
        if self.previous_checkpoint is None:
            atoms = self._equilibrate(seed)
        else:
            atoms = read_checkpoint(self.previous_checkpoint).atoms
        self.checkpoint_file.unlink(missing_ok=True)
        for path in in_the_way:
            _back_up(path)
        return self._save(first_checkpoint(seed, self.identity, atoms))

    def _files_in_the_way(self) -> list[Path]:
        """Return the outputs of a new run that exist and are not empty. With RESTART, PLUMED's own are not counted."""
        if any(action_of(statement) == "RESTART" for statement in self.statements):
            paths = [self.trajectory]
        else:
            paths = [Path(name) for name in self.growing_files]
        return [path for path in paths if path.is_file() and path.stat().st_size]

    def _equilibrate(self, seed: int) -> Atoms:
        """Check the structure, announce the system, minimise and equilibrate it, and return the atoms at time zero."""
        equilibration = Equilibration(self.molecules, self.job.system)
        self.announce(self.description)
        dynamics = self._new_dynamics(seed, stretch=0)
        with (
            failures_named(self.job, dynamics, None),
            self._progress_bar("equilibrating", 0, equilibration.steps) as bar,
        ):
            return equilibration.run(dynamics, bar.update)

    def _simulate(self, dynamics: Dynamics, bridge: Bridge, start: Checkpoint, scratch: Path) -> int:
        """Make steps, frames and checkpoints until the end, or until PLUMED asks to stop, and return the last step.

        An interrupt leaves a checkpoint too. `scratch` is a folder for temporary files.
        """
        step = start.step
        first_update = start.step + 1 if start.step else 0  # a continued run has done the step of its checkpoint
        watch = OutputWatch(self.statements, first_update)

        def save(is_last: bool, has_ended: bool = False) -> None:
            """Write a checkpoint of the present step. It may be the last of this call, and the run may have ended."""
            with uninterrupted():
                bridge.finish_step(dynamics.context, saves_state=is_last or self._needs_plumed_checkpoints)
                if has_ended:
                    bridge.run_final_jobs()
                    bridge.write_failures.flush()
                damaged = watch.damaged_files(step)
                if damaged:
                    raise lost_writes([self.folder / name for name in damaged])
                self._require_all_written(bridge)
                self._save(start._replace(step=step, atoms=dynamics.atoms()))

        next_checkpoint = time.monotonic() + _CHECKPOINT_SECONDS
        with self._progress_bar("running", step, self.last_step) as bar:
            try:
                while step < self.last_step and not bridge.wants_to_stop:
                    steps = min(self.frame_stride - step % self.frame_stride, self.last_step - step)
                    with uninterrupted():  # a signal inside OpenMM's call would leave half a step
                        dynamics.advance(steps)
                        step += steps
                        if step % self.frame_stride == 0:
                            self._add_frame(dynamics.atoms(wrapped=True), step, scratch)
                    self._show_progress(bar, steps)
                    now = time.monotonic()
                    if now > next_checkpoint and step < self.last_step and not bridge.wants_to_stop:
                        save(is_last=False)
                        seconds_taken = time.monotonic() - now
                        next_checkpoint = now + max(_CHECKPOINT_SECONDS, seconds_taken / _CHECKPOINT_SHARE)
            except KeyboardInterrupt:
                if step > start.step:
                    save(is_last=True)
                raise
        save(is_last=True, has_ended=True)
        return step

    @cached_property
    def _needs_plumed_checkpoints(self) -> bool:
        """Whether PLUMED must be told of each checkpoint: only then does it write states and flush .gz files."""
        has_states = bool(outputs.state_files(self.statements))
        return has_states or any(name.endswith(".gz") for name in self.growing_files)

    def _add_frame(self, atoms: Atoms, step: int, scratch: Path) -> None:
        """Append the atoms of this step to the trajectory, by way of a file in the folder `scratch`."""
        try:
            append_frame(self.trajectory, self.molecules.topology, atoms, step, step * self.job.system.dt, scratch)
        except OSError as error:
            raise lost_writes([self.folder / self.trajectory]) from error

    def _save(self, checkpoint: Checkpoint) -> Checkpoint:
        """Add to a checkpoint the present ends of the growing files and the biases' states, write it, and return it."""
        state_files = [Path(name) for name in outputs.state_files(self.statements)]
        states = {str(path): path.read_bytes() for path in state_files if path.is_file()}
        checkpoint = checkpoint._replace(ends=ends_of(self.growing_files), states=states)
        try:
            write_checkpoint(self.checkpoint_file, checkpoint)
        except PcavarsError as error:
            if checkpoint.step:
                raise lost_writes([self.folder / self.checkpoint_file]) from error
            raise
        return checkpoint

    def _progress_bar(self, title: str, first_step: int, last_step: int) -> Any:
        """Return a tqdm bar that counts steps and shows them in ps. It is hidden unless the job asks for progress."""
        return tqdm(
            desc=title,
            initial=first_step,
            total=last_step,
            unit_scale=self.job.system.dt,
            bar_format="{desc}: {percentage:3.0f}%|{bar}| {n:.0f} of {total:.0f} ps [{elapsed}<{remaining}{postfix}]",
            disable=not self.job.progress,
        )

    def _show_progress(self, bar: Any, steps: int) -> None:
        """Add so many steps to a progress bar, and renew the speed that it shows whenever it is redrawn."""
        was_redrawn = bar.update(steps)
        if was_redrawn:
            steps_per_second = bar.format_dict["rate"] or 0
            bar.set_postfix_str(f"{NS_PER_DAY * self.job.system.dt * steps_per_second:,.1f} ns/day", refresh=False)


def _read_input(path: Path) -> list[str]:
    """Read the statements of a PLUMED input. An empty file, for a run without a bias, has none."""
    if path.is_file() and path.stat().st_size == 0:
        return []
    return list(read_statements(read_text(path).lines, path.parent))


def _back_up(path: Path) -> None:
    """Rename a file to bck.N.NAME with the first free N, as PLUMED would."""
    candidates = (path.with_name(f"bck.{number}.{path.name}") for number in count())
    path.rename(next(candidate for candidate in candidates if not candidate.exists()))
