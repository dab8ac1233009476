"""Running a job in OpenMM: from a structure or a checkpoint, to frames and checkpoints."""

import time
from collections.abc import Iterator
from contextlib import chdir, closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app
from tqdm import tqdm

from pcavars.formats.plumed_input import action_of, read_statements
from pcavars.formats.text import read_text
from pcavars.inputs.script import short_digest
from pcavars.simulation import outputs
from pcavars.simulation.bridge import Bridge
from pcavars.simulation.checkpoint import (
    Atoms,
    Checkpoint,
    alone_in,
    ends_of,
    read_checkpoint,
    roll_back,
    write_checkpoint,
)
from pcavars.simulation.dynamics import Dynamics, choose_platform
from pcavars.simulation.job import Job, Outcome, run_file
from pcavars.simulation.kernel import new_kernel
from pcavars.simulation.preflight import require_fit
from pcavars.simulation.settings import derived_seed, random_seed
from pcavars.simulation.system import build_system
from pcavars.support.errors import PcavarsError, innermost, listing, warn
from pcavars.support.output import uninterrupted
from pcavars.verification.kernel import explained

_CHECKPOINT_SECONDS, _CHECKPOINT_SHARE = 2.0, 0.01  # at least so long apart, and at most this share of the time
_EQUILIBRATION_CHUNK = 250  # steps


def run_in_openmm(job: Job) -> Outcome:
    """It changes the working directory meanwhile, since that is where PLUMED reads and writes."""
    run = _Run(job)
    with alone_in(run_file(job.input, "lock"), str(job.input)), chdir(job.input.parent):
        return run.to_the_end()


class _Run:
    def __init__(self, job: Job) -> None:
        self.job, self.folder, settings = job, job.input.parent, job.system
        self.stride = settings.steps_in(job.frame_interval, "the time between frames")
        self.last = settings.steps_in(job.until, "the length of the run")
        self.trajectory, self.saved = (Path(run_file(job.input, ending).name) for ending in ("xtc", "chk"))
        self.log = Path(self.trajectory.name.replace("run", "plumed")).with_suffix(".log")
        self.previous = job.previous and run_file(job.previous, "chk").absolute()
        text = [] if job.input.is_file() and not job.input.stat().st_size else read_text(job.input).lines
        stated = list(read_statements(text, self.folder))
        require_fit(stated, job.input, settings.temperature)
        self.statements = list(outputs.with_saved_states(stated, self.trajectory.stem))
        self.growing = [self.trajectory.name, *outputs.growing_files(self.statements)]
        new_kernel().finalize()
        self.molecules = build_system(settings)
        self.platform = choose_platform(self.molecules, settings, job.threads)
        lines = [statement for statement in stated if action_of(statement) not in ("RESTART", "FLUSH")]
        self.identity: dict[str, Any] = {
            "PLUMED input": short_digest("\n".join(lines).encode()),
            "system": self.molecules.description,
            "temperature": settings.temperature,
            "time step": settings.dt,
            "time between frames": job.frame_interval,
        }

    def to_the_end(self) -> Outcome:
        resumes = self.saved.exists() and not self.job.force
        start = self._resumed() if resumes else self._started()
        description = (
            f"{self.molecules.description}, at {self.job.system.temperature:g} K, on {self.platform[0].getName()}"
        )
        dt = self.job.system.dt
        if start.step >= self.last:
            return Outcome(description, start.seed, start.step * dt, start.step * dt, 0.0)
        statements = self.statements
        if start.step:
            statements = list(outputs.continuing(statements))
            if forgetful := outputs.forgetful_actions(statements):
                warn(f"PLUMED keeps no file of {listing(forgetful)}, which therefore starts anew in a continued run")
        if resumes and not start.step:  # that start left no rows
            self.log.unlink(missing_ok=True)
        elif self.log.is_file():  # reweighting checks each part by its log, and PLUMED would keep only 100
            _back_up(self.log)
        bridge = Bridge(statements, self.molecules, self.job.system, self.log, start.step or None)
        with closing(bridge):
            start = start if start.step else start._replace(biased=bridge.needed_atoms())
            self.molecules.system.addForce(bridge.force(start.biased, *self.platform))
            dynamics = self._dynamics(start.seed, start.step + 1)
            dynamics.place(start.atoms, start.step, dt)
            began = time.perf_counter()
            with self._failures_named(dynamics, bridge):
                end = self._advance(dynamics, bridge, start)
            seconds = time.perf_counter() - began
            return Outcome(description, start.seed, start.step * dt, end * dt, seconds, end < self.last)

    def _dynamics(self, seed: int, stretch: int) -> Dynamics:
        return Dynamics(self.molecules, self.job.system, derived_seed(seed, stretch), self.job.threads)

    def _resumed(self) -> Checkpoint:
        saved = read_checkpoint(self.saved)
        for name, value in self.identity.items():
            # Before the first step the input may still be put right.
            if saved.identity[name] != value and not (name == "PLUMED input" and saved.step == 0):
                both = "" if name == "PLUMED input" else f" ({saved.identity[name]}, and not {value})"
                raise PcavarsError(
                    f"{self.folder / self.saved} is of a run with another {name}{both}. To continue that run, repeat "
                    "its command; for a new one use another folder, or --force"
                )
        roll_back(saved, self.folder)
        return saved if saved.step else self._first_checkpoint(saved.atoms, saved.seed)

    def _started(self) -> Checkpoint:
        job = self.job
        restarts = any(action_of(statement) == "RESTART" for statement in self.statements)
        taken = [name for name in (self.growing[:1] if restarts else self.growing) if Path(name).is_file()]
        if (taken := [name for name in taken if Path(name).stat().st_size]) and not job.force:
            raise PcavarsError(
                f"{self.folder} holds {listing(taken)}, but no checkpoint to continue them from. Use another folder, "
                "or pass --force, which keeps them as bck.N.NAME"
            )
        self.saved.unlink(missing_ok=True)
        for name in taken:
            _back_up(Path(name))
        seed = random_seed() if job.seed is None else job.seed
        atoms = read_checkpoint(self.previous).atoms if self.previous else self._equilibrated(seed)
        return self._first_checkpoint(atoms, seed)

    def _first_checkpoint(self, atoms: Atoms, seed: int) -> Checkpoint:
        return self._save(Checkpoint(0, seed, self.identity, atoms, np.zeros(0, np.int64), {}, {}))

    def _equilibrated(self, seed: int) -> Atoms:
        dynamics, settings = self._dynamics(seed, 0), self.job.system
        steps = round(settings.equilibration / settings.dt)
        with self._failures_named(dynamics, None), self._bar("equilibrating", 0, steps) as bar:
            dynamics.start_from(self.molecules.positions, minimised=settings.equilibration > 0)
            for done in range(0, steps, _EQUILIBRATION_CHUNK):
                dynamics.integrator.step(count := min(_EQUILIBRATION_CHUNK, steps - done))
                dynamics.atoms()
                bar.update(count)
            return dynamics.atoms()

    def _advance(self, dynamics: Dynamics, bridge: Bridge, start: Checkpoint) -> int:
        """Returns the last step."""
        dt, step, has_states = self.job.system.dt, start.step, bool(outputs.state_files(self.statements))
        name, topology = self.trajectory.name, self.molecules.topology
        frames = app.XTCFile(name, topology, dt, self.stride, self.stride, append=step >= self.stride)

        def save(is_last: bool) -> float:
            """Returns when to do so again."""
            began = time.monotonic()
            with uninterrupted():
                bridge.finish_step(dynamics.context, saves_state=is_last or has_states)
                self._save(start._replace(step=step, atoms=dynamics.atoms()))
            return began + max(_CHECKPOINT_SECONDS, (time.monotonic() - began) / _CHECKPOINT_SHARE)

        due = time.monotonic() + _CHECKPOINT_SECONDS
        with self._bar("running", step, self.last) as bar:
            try:
                while step < self.last and not bridge.wants_to_stop:
                    with uninterrupted():  # a signal inside OpenMM's call would leave half a step
                        dynamics.integrator.step(count := min(self.stride - step % self.stride, self.last - step))
                        step += count
                        if step % self.stride == 0:
                            atoms = dynamics.atoms(wrapped=True)
                            box = [openmm.Vec3(*row) for row in atoms.box.tolist()]
                            frames.writeModel(atoms.positions, periodicBoxVectors=box)
                    if bar.update(count):
                        bar.set_postfix_str(f"{86.4 * dt * (bar.format_dict['rate'] or 0):,.1f} ns/day", refresh=False)
                    if time.monotonic() > due and step < self.last and not bridge.wants_to_stop:
                        due = save(is_last=False)
            except KeyboardInterrupt:
                save(is_last=True)
                raise
        save(is_last=True)
        return step

    def _save(self, checkpoint: Checkpoint) -> Checkpoint:
        states = [Path(name) for name in outputs.state_files(self.statements)]
        contents = {str(path): path.read_bytes() for path in states if path.is_file()}
        checkpoint = checkpoint._replace(ends=ends_of(self.growing), states=contents)
        write_checkpoint(self.saved, checkpoint)
        return checkpoint

    def _bar(self, what: str, first: int, last: int) -> Any:
        layout = "{desc}: {percentage:3.0f}%|{bar}| {n:.0f} of {total:.0f} ps [{elapsed}<{remaining}{postfix}]"
        scale, is_hidden = self.job.system.dt, not self.job.progress
        return tqdm(desc=what, initial=first, total=last, unit_scale=scale, bar_format=layout, disable=is_hidden)

    @contextmanager
    def _failures_named(self, dynamics: Dynamics, bridge: Bridge | None) -> Iterator[None]:
        try:
            yield
        except (PcavarsError, OSError, MemoryError):
            raise
        except Exception as error:
            step, cause = dynamics.context.getStepCount(), bridge.failure if bridge and bridge.failure else error
            where = f"step {step:,} ({step * self.job.system.dt:g} ps)"
            if "periodic box size has decreased" in str(cause):
                raise PcavarsError(
                    f"by {where} the barostat had shrunk the box to less than twice the cutoff. Solvate "
                    f"{self.job.system.structure} in a larger box, or leave out --pressure"
                ) from error
            if bridge is None:
                raise PcavarsError(
                    f"the equilibration blew up by its {where}: {_first_line(cause)}. Look for atoms that overlap in "
                    f"{self.job.system.structure}, also across its box, or lower --dt"
                ) from error
            kept = f"Its files are kept in {self.folder.resolve().name if self.folder == Path() else self.folder}"
            if not isinstance(cause, ArithmeticError | openmm.OpenMMException):
                raise PcavarsError(f"{explained(innermost(cause), f'PLUMED stopped at {where}')}. {kept}") from error
            unminimised = ". So do atoms that overlap, since --equilibration 0 skips the minimisation"
            raise PcavarsError(
                f"the run blew up by {where}: {_first_line(cause)}. {kept}. A bias that is too steep for the time step "
                "does this: widen its SIGMA, lower its KAPPA or HEIGHT, or lower --dt"
                + unminimised
                * (self.job.system.equilibration == 0)
            ) from error


def _first_line(error: BaseException) -> str:
    return str(error).partition("For more")[0].strip().partition("\n")[0].rstrip(".")


def _back_up(path: Path) -> None:
    """As PLUMED names its backups."""
    names = (path.with_name(f"bck.{n}.{path.name}") for n in range(2**31))
    path.rename(next(name for name in names if not name.exists()))
