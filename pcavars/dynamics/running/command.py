"""Running a job by the user's own command, in parts that are joined into the files which a run in OpenMM leaves.

docs/exploring.md has the contract that the command must keep.
"""

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import chdir
from pathlib import Path

import numpy as np

from pcavars.dynamics.running import memory, outputs
from pcavars.dynamics.running.checkpoint import (
    Atoms,
    Checkpoint,
    alone_in,
    ends_of,
    read_checkpoint,
    roll_back,
    write_checkpoint,
)
from pcavars.dynamics.running.frames import in_chunks, open_frames, write_xtc
from pcavars.dynamics.running.job import RunJob, RunOutcome, run_file
from pcavars.dynamics.running.named import named_structure
from pcavars.dynamics.running.settings import derived_seed
from pcavars.dynamics.running.written import least_rows
from pcavars.energy.biases.types import is_bias
from pcavars.io.formats.language.plumed_input import read_statements
from pcavars.io.formats.structures.one_structure import amber_lines, gro_lines, pdb_lines
from pcavars.io.formats.text import is_number, read_text
from pcavars.pycv.environment import find_kernel
from pcavars.support.errors import PcavarsError, error_at, excerpt, listing

_LONGEST_PART = 250.0  # ps: the most that a kill can lose
_TRAJECTORIES = ("run.xtc", "run.nc", "run.dcd", "run.trr")
_OUTPUT = "command.log"


def run_by_command(job: RunJob, command: str, home: Path) -> RunOutcome:
    """`home` is the folder in which the user gave the command."""
    run = _CommandRun(job, command, home)
    with alone_in(run_file(job.input, "lock"), str(job.input)), chdir(job.input.parent):
        return run.to_the_end()


class _CommandRun:
    def __init__(self, job: RunJob, command: str, home: Path) -> None:
        self.job, self.command, self.home, self.folder = job, command, home, job.input.parent.absolute()
        self.topology, self.structure = named_structure(job.system)
        self.stride = job.system.steps_in(job.frame_interval, "the time between frames")
        self.statements = list(read_statements(read_text(job.input).lines, self.folder))
        self.tables = outputs.growing_files(self.statements)
        self.bias_files = outputs.growing_files(list(filter(is_bias, self.statements)))
        self.trajectory, self.saved = (run_file(job.input.absolute(), ending) for ending in ("xtc", "chk"))
        self.previous = job.previous and run_file(job.previous.absolute(), "chk")

    def to_the_end(self) -> RunOutcome:
        job, began = self.job, time.perf_counter()
        state = read_checkpoint(self.saved) if self.saved.exists() else self._save(self._first_state())
        roll_back(state, self.folder)
        for stale in Path().glob("engine-*"):
            shutil.rmtree(stale, ignore_errors=True)
        first, last = state.step, job.system.steps_in(job.until, "the length of the run")
        longest = self.stride * max(round(_LONGEST_PART / job.frame_interval), 1)
        while state.step < last:
            # A folder of its own, since the engine of a killed attempt may still be writing.
            part, steps = Path(tempfile.mkdtemp(prefix="engine-", dir=self.folder)), min(longest, last - state.step)
            self._prepare(part, state)
            self._call(part, steps, derived_seed(state.seed, state.step + 1))
            atoms = self._add_frames(part, state.step, steps)
            for name in self.tables:
                self._add_rows(part, name, state.step, steps)
            state = self._save(state._replace(step=state.step + steps, atoms=atoms))
            shutil.rmtree(part)
        start, end = first * job.system.dt, last * job.system.dt
        return RunOutcome("your command", state.seed, start, end, time.perf_counter() - began)

    def _first_state(self) -> Checkpoint:
        (positions,), boxes = self.structure.positions, self.structure.boxes
        given = Atoms(positions, 0 * positions, np.zeros((3, 3)) if boxes is None else boxes[0])
        atoms = read_checkpoint(self.previous).atoms if self.previous else given
        return Checkpoint(0, self.job.seed or 0, {}, atoms, np.zeros(0, np.int64), {}, {})

    def _save(self, state: Checkpoint) -> Checkpoint:
        state = state._replace(ends=ends_of([self.trajectory.name, *self.tables]))
        write_checkpoint(self.saved, state)
        return state

    def _prepare(self, part: Path, state: Checkpoint) -> None:
        statements = ["RESTART", *memory.continuing(self.statements)[0]] if state.step else self.statements
        (part / "plumed.dat").write_text("".join(f"{statement}\n" for statement in statements))
        for name in filter(os.path.isfile, self.bias_files):
            shutil.copyfile(name, part / name)
        structure = self.topology.table(np.arange(len(self.topology))), state.atoms.positions, state.atoms.box
        for ending, lines in (("pdb", pdb_lines), ("gro", gro_lines), ("rst7", amber_lines)):
            (part / f"start.{ending}").write_text("".join(lines(*structure)))

    def _call(self, part: Path, steps: int, seed: int) -> None:
        system = self.job.system
        facts = {"STEPS": steps, "FRAME_STEPS": self.stride, "DT": system.dt, "TEMPERATURE": system.temperature}
        variables = {
            f"PCAVARS_{name}": str(value) for name, value in (facts | {"SEED": seed, "HOME": self.home}).items()
        }
        variables |= {"PLUMED_KERNEL": str(kernel)} if (kernel := find_kernel()) else {}
        with (part / _OUTPUT).open("w") as log:
            status = subprocess.call(
                self.command,
                shell=True,
                cwd=part,
                env=os.environ | variables,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        if status:
            said = " ".join((part / _OUTPUT).read_text(errors="replace").split())[-400:] or "nothing"
            cure = " If the engine's PLUMED lacks the module opes, pass --bias metad." if "OPES" in said else ""
            raise PcavarsError(f"the --run command ended with status {status} in {part}, and last said: {said}.{cure}")

    def _add_frames(self, part: Path, done: int, steps: int) -> Atoms:
        """Returns the last one."""
        if not (found := [part / name for name in _TRAJECTORIES if (part / name).is_file()]):
            raise PcavarsError(f"the --run command left none of {listing(_TRAJECTORIES)} in {part}")
        reader, count = open_frames(found[0], len(self.topology)), steps // self.stride
        if reader.n_frames not in (count, count + 1):  # some engines also store the start
            raise PcavarsError(
                f"{found[0]} has {reader.n_frames} frames, expected {count}. The --run command must make "
                "$PCAVARS_STEPS steps, and store a frame every $PCAVARS_FRAME_STEPS"
            )
        frames = np.arange(reader.n_frames)[-count:]
        first, joined = done // self.stride + 1, part / "joined.xtc"
        write_xtc(joined, in_chunks(reader, frames), first, self.job.frame_interval, self.stride)
        with joined.open("rb") as source, self.trajectory.open("ab") as target:
            shutil.copyfileobj(source, target)
        (last,) = in_chunks(reader, frames[-1:])
        reader.close()
        return Atoms(
            last.positions[0], 0 * last.positions[0], np.zeros((3, 3)) if last.boxes is None else last.boxes[0]
        )

    def _add_rows(self, part: Path, name: str, done: int, steps: int) -> None:
        """Onto one clock, since each part counts from 0."""
        if not (part / name).is_file():
            raise PcavarsError(f"the --run command left no {name} in {part}. The engine must run plumed.dat there")
        known = os.path.getsize(name) if os.path.isfile(name) else 0
        lines = _whole_lines(part / name, known if name in self.bias_files else 0)
        dt, times = self.job.system.dt, [float(line.split()[0]) for line in lines if _is_row(line)]
        if name not in self.bias_files and not (
            times and times[0] == 0 and steps - self.stride <= round(times[-1] / dt) <= steps
        ):
            found = f"the times {times[0]:g} to {times[-1]:g}" if times else "no rows"
            raise PcavarsError(
                f"{part / name} has {found}, expected 0 to {steps * dt:g} ps. The engine must count its steps from 0, "
                f"with the time step of --dt, {dt:g} ps"
            )
        # Some engines leave out their last step.
        if len(times) < (least := least_rows(self.statements, 0, steps - 1).get(name, 0)):
            raise PcavarsError(
                f"{part / name} gained {len(times)} rows, expected {least}. PLUMED takes no notice of a full disk: "
                "free space there, and repeat the command"
            )
        with open(name, "a") as file:
            file.writelines(_shifted(lines, done * dt, _last_time(Path(name))))


def _whole_lines(path: Path, offset: int) -> list[str]:
    """Read a table from this byte on, and refuse anything but headers and rows of numbers."""
    content = path.read_bytes()
    lines, width = content[offset:].decode(errors="replace").splitlines(), 0
    for number, line in enumerate(lines, content.count(b"\n", 0, offset) + 1):
        words = line.split()
        if words[:2] == ["#!", "FIELDS"]:
            width = len(words) - 2
        elif _is_row(line) and not (line.isascii() and is_number(words[0]) and width in (0, len(words))):
            raise error_at(
                path,
                number,
                f"expected a whole row of PLUMED's, found {excerpt(line)}. Look for a full disk, or for something else "
                "in the --run command that writes to this file",
            )
    return lines


def _is_row(line: str) -> bool:
    return bool(line.partition("#")[0].strip())


def _last_time(path: Path) -> float:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 20_000, 0))
        rows = list(filter(_is_row, file.read().decode().splitlines()[1:]))
    return float(rows[-1].split()[0]) if rows else -1.0


def _shifted(lines: Sequence[str], offset: float, last: float) -> Iterator[str]:
    """Without rows up to the time `last`: a part starts where the one before it ended."""
    for line in lines:
        if not _is_row(line):
            yield f"{line}\n"
        elif (now := float(line.split()[0]) + offset) > last + 1e-6:
            last = now
            yield f" {now:.6f} {line.split(None, 1)[1]}\n"
