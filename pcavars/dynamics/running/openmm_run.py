"""Running a job in OpenMM: from a structure or a checkpoint, to frames and checkpoints."""

import time
from collections.abc import Callable
from contextlib import chdir, closing
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from pcavars.dynamics.running import memory, outputs, preflight
from pcavars.dynamics.running.bridge import Bridge
from pcavars.dynamics.running.checkpoint import (
    INPUT,
    Atoms,
    Checkpoint,
    alone_in,
    ends_of,
    read_checkpoint,
    roll_back,
    write_checkpoint,
)
from pcavars.dynamics.running.dynamics import Dynamics, choose_platform, described
from pcavars.dynamics.running.equilibration import Equilibration
from pcavars.dynamics.running.failures import failures_named, lost_writes
from pcavars.dynamics.running.frame_writer import append_frame
from pcavars.dynamics.running.identity import changed_setting, identity_of, system_as_begun
from pcavars.dynamics.running.job import RunJob, RunOutcome, run_file
from pcavars.dynamics.running.kernel import new_kernel
from pcavars.dynamics.running.settings import derived_seed, random_seed
from pcavars.dynamics.running.written import OutputWatch
from pcavars.io.formats.language.plumed_input import action_of, read_statements, require_atoms
from pcavars.io.formats.text import read_text
from pcavars.support.errors import PcavarsError, listing, warn
from pcavars.support.output import scratch_folder, uninterrupted

_CHECKPOINT_SECONDS, _CHECKPOINT_SHARE = 2.0, 0.01  # at least so long apart, and at most this share of the time


def run_in_openmm(job: RunJob, announce: Callable[[str], object] = lambda description: None) -> RunOutcome:
    """Run a job to its end. `announce` gets the description of the system, before anything is simulated.

    It changes the working directory meanwhile, since that is where PLUMED reads and writes.
    """
    run = _OpenMMRun(job, announce)
    with alone_in(run_file(job.input, "lock"), str(job.input)), chdir(job.input.parent):
        return run.to_the_end()


class _OpenMMRun:
    def __init__(self, job: RunJob, announce: Callable[[str], object]) -> None:
        self.job, self.announce, self.folder, settings = job, announce, job.input.parent, job.system
        self.stride = settings.steps_in(job.frame_interval, "the time between frames")
        self.last = settings.steps_in(job.until, "the length of the run")
        self.trajectory, self.saved = (Path(run_file(job.input, ending).name) for ending in ("xtc", "chk"))
        self.log = Path(self.trajectory.name.replace("run", "plumed")).with_suffix(".log")
        self.previous = job.previous and run_file(job.previous, "chk").absolute()
        text = [] if job.input.is_file() and not job.input.stat().st_size else read_text(job.input).lines
        stated = list(read_statements(text, self.folder))
        preflight.require_fit(stated, job.input, settings.temperature)
        self.statements = list(outputs.with_saved_states(stated, self.trajectory.stem))
        self.growing = [self.trajectory.name, *outputs.growing_files(self.statements)]
        new_kernel().finalize()
        earlier = [run_file(job.input, "chk"), self.previous] if not job.force else []
        self.molecules = system_as_begun(settings, [path for path in earlier if path])
        require_atoms(stated, job.input, self.molecules.system.getNumParticles())
        self.platform = choose_platform(self.molecules, settings, job.threads)
        self.identity = identity_of(job, stated, self.molecules)
        self.description = described(self.molecules, settings)

    def to_the_end(self) -> RunOutcome:
        resumes = self.saved.exists() and not self.job.force
        start = self._resumed() if resumes else self._started()
        dt = self.job.system.dt
        if start.step >= self.last:
            return RunOutcome(self.description, start.seed, start.step * dt, start.step * dt, 0.0)
        if resumes:
            self.announce(self.description)
        bridge = Bridge(self._statements_from(start, resumes), self.molecules, self.job.system, self.log, start)
        with closing(bridge):
            start = start if start.step else start._replace(biased=bridge.needed_atoms())
            self.molecules.system.addForce(bridge.force(start.biased, *self.platform))
            dynamics = self._dynamics(start.seed, start.step + 1)
            dynamics.time_barostat(*preflight.barostat_timing(self.statements))
            dynamics.place(start.atoms, start.step, dt)
            began = time.perf_counter()
            with failures_named(self.job, dynamics, bridge), scratch_folder() as scratch:
                end = self._advance(dynamics, bridge, start, scratch)
            seconds = time.perf_counter() - began
        self._require_all_written(bridge)
        return RunOutcome(self.description, start.seed, start.step * dt, end * dt, seconds, end < self.last)

    def _require_all_written(self, bridge: Bridge) -> None:
        if bridge.write_failures.has_any:
            raise lost_writes([f"the files of {self.job.input}"])

    def _statements_from(self, start: Checkpoint, resumes: bool) -> list[str]:
        """Give the input for this start of PLUMED, and make room for its log."""
        if resumes and not start.step:  # that start left no rows
            self.log.unlink(missing_ok=True)
            return memory.keeping_shared_hills(self.statements)
        if self.log.is_file():  # reweighting checks each part by its log, and PLUMED would keep only 100
            _back_up(self.log)
        if not start.step:
            return self.statements
        for name in outputs.state_files(self.statements):
            if name not in start.states and Path(name).is_file():  # it is of some other step than the checkpoint
                _back_up(Path(name))
        statements, losses = memory.continuing(self.statements)
        for loss in losses:
            warn(loss)
        return statements

    def _dynamics(self, seed: int, stretch: int) -> Dynamics:
        return Dynamics(self.molecules, self.job.system, derived_seed(seed, stretch), self.job.threads)

    def _resumed(self) -> Checkpoint:
        saved = read_checkpoint(self.saved)
        # Before the first step the input may still be put right.
        if changed := changed_setting(saved, self.identity, apart_from=[] if saved.step else [INPUT]):
            raise PcavarsError(
                f"{self.folder / self.saved} is of a run with another {changed}. To continue that run, repeat its "
                f"command; for a new one, {self.job.cures.start_again}"
            )
        if 0 < saved.step < self.last and (obstacle := memory.obstacle_to_continuing(self.statements)):
            raise PcavarsError(obstacle)
        is_same_input = saved.identity[INPUT] == self.identity[INPUT]
        roll_back(saved, self.folder, outputs.shared_files(self.statements) if is_same_input else ())
        return saved if saved.step else self._first_checkpoint(saved.atoms, saved.seed)

    def _started(self) -> Checkpoint:
        job = self.job
        restarts = any(action_of(statement) == "RESTART" for statement in self.statements)
        taken = [Path(name) for name in (self.growing[:1] if restarts else self.growing)]
        taken = [path for path in taken if path.is_file() and path.stat().st_size]
        if taken and not job.force:
            raise PcavarsError(
                f"{self.folder} holds {listing(taken)}, but no checkpoint to continue them from. Put {self.saved} "
                f"back, or {job.cures.start_again}"
            )
        if obstacle := memory.obstacle_to_continuing(self.statements):
            warn(obstacle)
        seed = random_seed() if job.seed is None else job.seed
        atoms = read_checkpoint(self.previous).atoms if self.previous else self._equilibrated(seed)
        self.saved.unlink(missing_ok=True)
        for path in taken:
            _back_up(path)
        return self._first_checkpoint(atoms, seed)

    def _first_checkpoint(self, atoms: Atoms, seed: int) -> Checkpoint:
        return self._save(Checkpoint(0, seed, self.identity, atoms, np.zeros(0, np.int64), {}, {}))

    def _equilibrated(self, seed: int) -> Atoms:
        equilibration = Equilibration(self.molecules, self.job.system)
        self.announce(self.description)
        dynamics = self._dynamics(seed, 0)
        with failures_named(self.job, dynamics, None), self._bar("equilibrating", 0, equilibration.steps) as bar:
            return equilibration.run(dynamics, bar.update)

    def _advance(self, dynamics: Dynamics, bridge: Bridge, start: Checkpoint, scratch: Path) -> int:
        """Run to the end, or until PLUMED asks to stop. Returns the last step."""
        dt, step = self.job.system.dt, start.step
        watch = OutputWatch(self.statements, first_step=start.step + 1 if start.step else 0)
        # Only at a checkpoint of its own does PLUMED write its states, and empty the buffer of a compressed file.
        asks_plumed = bool(outputs.state_files(self.statements)) or any(name.endswith(".gz") for name in self.growing)

        def save(is_last: bool, has_ended: bool = False) -> float:
            """Write a checkpoint, and tell when to write the next."""
            began = time.monotonic()
            with uninterrupted():
                bridge.finish_step(dynamics.context, saves_state=is_last or asks_plumed)
                if has_ended:
                    bridge.run_final_jobs()
                    bridge.write_failures.flush()
                if damaged := watch.damaged_files(step):
                    raise lost_writes([self.folder / name for name in damaged])
                self._require_all_written(bridge)
                self._save(start._replace(step=step, atoms=dynamics.atoms()))
            return began + max(_CHECKPOINT_SECONDS, (time.monotonic() - began) / _CHECKPOINT_SHARE)

        due = time.monotonic() + _CHECKPOINT_SECONDS
        with self._bar("running", step, self.last) as bar:
            try:
                while step < self.last and not bridge.wants_to_stop:
                    with uninterrupted():  # a signal inside OpenMM's call would leave half a step
                        dynamics.advance(count := min(self.stride - step % self.stride, self.last - step))
                        step += count
                        if step % self.stride == 0:
                            self._add_frame(dynamics.atoms(wrapped=True), step, scratch)
                    if bar.update(count):
                        bar.set_postfix_str(f"{86.4 * dt * (bar.format_dict['rate'] or 0):,.1f} ns/day", refresh=False)
                    if time.monotonic() > due and step < self.last and not bridge.wants_to_stop:
                        due = save(is_last=False)
            except KeyboardInterrupt:
                if step > start.step:
                    save(is_last=True)
                raise
        save(is_last=True, has_ended=True)
        return step

    def _add_frame(self, atoms: Atoms, step: int, scratch: Path) -> None:
        try:
            append_frame(self.trajectory, self.molecules.topology, atoms, step, step * self.job.system.dt, scratch)
        except OSError as error:
            raise lost_writes([self.folder / self.trajectory]) from error

    def _save(self, checkpoint: Checkpoint) -> Checkpoint:
        states = [Path(name) for name in outputs.state_files(self.statements)]
        contents = {str(path): path.read_bytes() for path in states if path.is_file()}
        checkpoint = checkpoint._replace(ends=ends_of(self.growing), states=contents)
        try:
            write_checkpoint(self.saved, checkpoint)
        except PcavarsError as error:
            if checkpoint.step:
                raise lost_writes([self.folder / self.saved]) from error
            raise
        return checkpoint

    def _bar(self, what: str, first: int, last: int) -> Any:
        layout = "{desc}: {percentage:3.0f}%|{bar}| {n:.0f} of {total:.0f} ps [{elapsed}<{remaining}{postfix}]"
        scale, is_hidden = self.job.system.dt, not self.job.progress
        return tqdm(desc=what, initial=first, total=last, unit_scale=scale, bar_format=layout, disable=is_hidden)


def _back_up(path: Path) -> None:
    """Move a file out of the way, under the name that PLUMED would give it."""
    names = (path.with_name(f"bck.{n}.{path.name}") for n in range(2**31))
    path.rename(next(name for name in names if not name.exists()))
