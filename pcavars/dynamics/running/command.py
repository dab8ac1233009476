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
    first_checkpoint,
    read_checkpoint,
    roll_back,
    write_checkpoint,
)
from pcavars.dynamics.running.frames import box_or_zeros, in_chunks, open_frames, write_xtc
from pcavars.dynamics.running.job import RunJob, RunOutcome, run_file
from pcavars.dynamics.running.named import named_structure
from pcavars.dynamics.running.settings import derived_seed
from pcavars.dynamics.running.written import least_rows
from pcavars.energy.biases.types import is_bias
from pcavars.io.formats.language.plumed_input import read_statements
from pcavars.io.formats.structures.one_structure import amber_lines, gro_lines, pdb_lines
from pcavars.io.formats.text import is_number, read_text
from pcavars.io.snapshots import Snapshots
from pcavars.pycv.environment import find_kernel
from pcavars.support.errors import PcavarsError, error_at, excerpt, listing

_LONGEST_PART = 250.0  # ps: the most that a kill can lose
_TRAJECTORIES = ("run.xtc", "run.nc", "run.dcd", "run.trr")
_START_WRITERS = {"start.pdb": pdb_lines, "start.gro": gro_lines, "start.rst7": amber_lines}
_LOG_FILE = "command.log"
_QUOTED_CHARACTERS = 400  # from the end of that log, if the command fails
_LAST_ROW_BYTES = 20_000  # at the end of a table, in which its last row is looked for


def run_by_command(job: RunJob, command: str, home: Path) -> RunOutcome:
    """Run a job to its end by the user's shell `command`, which was given in the folder `home`, and return the outcome.

    The working directory is the job's folder meanwhile.
    """
    run = _CommandRun(job, command, home)
    with alone_in(run_file(job.input, "lock"), str(job.input)), chdir(job.input.parent):
        return run.run_to_the_end()


class _CommandRun:
    """One call's work on a job that the user's command runs in parts. Its methods work in the job's folder.

    Attributes:
        tables: The names of all files to which PLUMED adds rows.
        bias_files: Those among them that hold hills or kernels, of which each part gets a copy to go on from.
    """

    def __init__(self, job: RunJob, command: str, home: Path) -> None:
        self.job = job
        self.command = command
        self.home = home
        self.folder = job.input.parent.absolute()
        self.topology, self.structure = named_structure(job.system)
        self.frame_stride = job.frame_stride()
        self.statements = list(read_statements(read_text(job.input).lines, self.folder))
        self.tables = outputs.growing_files(self.statements)
        self.bias_files = outputs.growing_files(list(filter(is_bias, self.statements)))
        self.trajectory = run_file(job.input.absolute(), "xtc")
        self.checkpoint_file = run_file(job.input.absolute(), "chk")
        self.previous_checkpoint = job.previous_checkpoint()

    def run_to_the_end(self) -> RunOutcome:
        """Continue or start the run, make one part after another until its last step, and return the outcome."""
        began = time.perf_counter()
        if self.checkpoint_file.exists():
            checkpoint = read_checkpoint(self.checkpoint_file)
        else:
            checkpoint = self._save(self._first_checkpoint())
        roll_back(checkpoint, self.folder)
        for stale in Path().glob("engine-*"):
            shutil.rmtree(stale, ignore_errors=True)
        first_step = checkpoint.step
        last_step = self.job.last_step()
        most_steps = self.frame_stride * max(round(_LONGEST_PART / self.job.frame_interval), 1)
        while checkpoint.step < last_step:
            checkpoint = self._run_part(checkpoint, min(most_steps, last_step - checkpoint.step))
        dt = self.job.system.dt
        return RunOutcome("your command", checkpoint.seed, first_step * dt, last_step * dt, time.perf_counter() - began)

    def _run_part(self, start: Checkpoint, steps: int) -> Checkpoint:
        """Let the command make so many steps from `start`, add its output to the run's, and return a checkpoint."""
        # A folder of its own, since the engine of a killed attempt may still be writing.
        part = Path(tempfile.mkdtemp(prefix="engine-", dir=self.folder))
        self._write_start_files(part, start)
        self._call_command(part, steps, derived_seed(start.seed, start.step + 1))
        atoms = self._add_frames(part, start.step, steps)
        for name in self.tables:
            self._add_rows(part, name, start.step, steps)
        checkpoint = self._save(start._replace(step=start.step + steps, atoms=atoms))
        shutil.rmtree(part)
        return checkpoint

    def _first_checkpoint(self) -> Checkpoint:
        """Return the checkpoint of step 0, with the last atoms of the run before this one, or else the structure's."""
        if self.previous_checkpoint is None:
            atoms = _atoms_at_rest(self.structure)
        else:
            atoms = read_checkpoint(self.previous_checkpoint).atoms
        return first_checkpoint(self.job.seed or 0, identity={}, atoms=atoms)

    def _save(self, checkpoint: Checkpoint) -> Checkpoint:
        """Add to a checkpoint the present ends of the trajectory and the tables, write it, and return it."""
        checkpoint = checkpoint._replace(ends=ends_of([self.trajectory.name, *self.tables]))
        write_checkpoint(self.checkpoint_file, checkpoint)
        return checkpoint

    def _write_start_files(self, part: Path, start: Checkpoint) -> None:
        """Put into the folder `part` the PLUMED input, the biases so far, and the atoms of `start` in three formats."""
        statements = self.statements
        if start.step:
            continued, _ = memory.continuing(self.statements)
            statements = ["RESTART", *continued]
        (part / "plumed.dat").write_text("".join(f"{statement}\n" for statement in statements))
        for name in filter(os.path.isfile, self.bias_files):
            shutil.copyfile(name, part / name)
        atom_table = self.topology.table(np.arange(len(self.topology)))
        for name, lines_of in _START_WRITERS.items():
            (part / name).write_text("".join(lines_of(atom_table, start.atoms.positions, start.atoms.box)))

    def _call_command(self, part: Path, steps: int, seed: int) -> None:
        """Run the user's shell command in the folder `part`, and raise with the end of its output if it fails.

        Environment variables tell it how many MD `steps` to make, and with which `seed`.
        """
        with (part / _LOG_FILE).open("w") as log:
            status = subprocess.call(
                self.command,
                shell=True,
                cwd=part,
                env=os.environ | self._variables(steps, seed),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        if status == 0:
            return
        output = " ".join((part / _LOG_FILE).read_text(errors="replace").split())
        last_words = output[-_QUOTED_CHARACTERS:] or "nothing"
        message = f"the --run command ended with status {status} in {part}, and last said: {last_words}."
        if "OPES" in last_words:
            message += " If the engine's PLUMED lacks the module opes, pass --bias metad."
        raise PcavarsError(message)

    def _variables(self, steps: int, seed: int) -> dict[str, str]:
        """Return the environment variables that tell the command what to simulate, and where PLUMED's kernel is."""
        variables = {
            "PCAVARS_STEPS": str(steps),
            "PCAVARS_FRAME_STEPS": str(self.frame_stride),
            "PCAVARS_DT": str(self.job.system.dt),
            "PCAVARS_TEMPERATURE": str(self.job.system.temperature),
            "PCAVARS_SEED": str(seed),
            "PCAVARS_HOME": str(self.home),
        }
        kernel = find_kernel()
        if kernel:
            variables["PLUMED_KERNEL"] = str(kernel)
        return variables

    def _add_frames(self, part: Path, steps_before: int, steps: int) -> Atoms:
        """Append the frames that the command left in the folder `part` to the trajectory, and return the last one.

        The part has made so many `steps`, after the `steps_before` of the earlier parts.
        """
        found = [part / name for name in _TRAJECTORIES if (part / name).is_file()]
        if not found:
            raise PcavarsError(f"the --run command left none of {listing(_TRAJECTORIES)} in {part}")
        reader = open_frames(found[0], len(self.topology))
        expected = steps // self.frame_stride
        if reader.n_frames not in (expected, expected + 1):  # some engines also store the start
            raise PcavarsError(
                f"{found[0]} has {reader.n_frames} frames, expected {expected}. The --run command must make "
                "$PCAVARS_STEPS steps, and store a frame every $PCAVARS_FRAME_STEPS"
            )
        frames = np.arange(reader.n_frames)[-expected:]
        first_number = steps_before // self.frame_stride + 1
        renumbered = part / "joined.xtc"
        write_xtc(renumbered, in_chunks(reader, frames), first_number, self.job.frame_interval, self.frame_stride)
        with renumbered.open("rb") as source, self.trajectory.open("ab") as target:
            shutil.copyfileobj(source, target)
        (last_frame,) = in_chunks(reader, frames[-1:])
        reader.close()
        return _atoms_at_rest(last_frame)

    def _add_rows(self, part: Path, name: str, steps_before: int, steps: int) -> None:
        """Append the new rows of the table `name` in the folder `part` to the run's own table, on the run's clock.

        The part has made so many `steps`, which it counts from 0, after the `steps_before` of the earlier parts.
        """
        table = part / name
        if not table.is_file():
            raise PcavarsError(f"the --run command left no {name} in {part}. The engine must run plumed.dat there")
        copied_bytes = 0
        if name in self.bias_files and os.path.isfile(name):
            copied_bytes = os.path.getsize(name)
        lines = _read_table_lines(table, copied_bytes)
        times = [float(line.split()[0]) for line in lines if _is_row(line)]
        if name not in self.bias_files:
            self._require_times_of_part(table, times, steps)
        # Some engines leave out their last step.
        least = least_rows(self.statements, 0, steps - 1).get(name, 0)
        if len(times) < least:
            raise PcavarsError(
                f"{table} gained {len(times)} rows, expected {least}. PLUMED takes no notice of a full disk: "
                "free space there, and repeat the command"
            )
        with open(name, "a") as file:
            file.writelines(_shifted_lines(lines, steps_before * self.job.system.dt, _last_time(Path(name))))

    def _require_times_of_part(self, table: Path, times: Sequence[float], steps: int) -> None:
        """Raise unless the `times` in ps of a table's rows go from 0 to within one frame of so many `steps`."""
        dt = self.job.system.dt
        if times and times[0] == 0 and steps - self.frame_stride <= round(times[-1] / dt) <= steps:
            return
        found = f"the times {times[0]:g} to {times[-1]:g}" if times else "no rows"
        raise PcavarsError(
            f"{table} has {found}, expected 0 to {steps * dt:g} ps. The engine must count its steps from 0, "
            f"with the time step of --dt, {dt:g} ps"
        )


def _atoms_at_rest(frame: Snapshots) -> Atoms:
    """Return the positions and the box of a single frame, with velocities of zero."""
    (positions,) = frame.positions
    return Atoms(positions, 0 * positions, box_or_zeros(frame, 0))


def _read_table_lines(path: Path, offset: int) -> list[str]:
    """Return the lines of a PLUMED table from this byte on, and raise for any that is no comment and no whole row."""
    content = path.read_bytes()
    lines = content[offset:].decode(errors="replace").splitlines()
    first_line_number = content.count(b"\n", 0, offset) + 1
    n_fields = 0  # until a header has stated it
    for number, line in enumerate(lines, first_line_number):
        words = line.split()
        if words[:2] == ["#!", "FIELDS"]:
            n_fields = len(words) - 2
        elif _is_row(line) and not (line.isascii() and is_number(words[0]) and n_fields in (0, len(words))):
            raise error_at(
                path,
                number,
                f"expected a whole row of PLUMED's, found {excerpt(line)}. Look for a full disk, or for something else "
                "in the --run command that writes to this file",
            )
    return lines


def _is_row(line: str) -> bool:
    """Return whether a line of a table holds more than blanks and a comment."""
    return bool(line.partition("#")[0].strip())


def _last_time(path: Path) -> float:
    """Return the time in the last row of a table, or -1 if it has no rows."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _LAST_ROW_BYTES, 0))
        whole_lines = file.read().decode().splitlines()[1:]
    rows = list(filter(_is_row, whole_lines))
    if not rows:
        return -1.0
    return float(rows[-1].split()[0])


def _shifted_lines(lines: Sequence[str], offset: float, last_time: float) -> Iterator[str]:
    """Yield the lines of a table with `offset` ps added to each row's time, and without the rows up to `last_time`.

    Those would stand twice, since a part starts where the one before it ended.
    """
    for line in lines:
        if not _is_row(line):
            yield f"{line}\n"
            continue
        shifted_time = float(line.split()[0]) + offset
        if shifted_time > last_time + 1e-6:
            last_time = shifted_time
            yield f" {shifted_time:.6f} {line.split(None, 1)[1]}\n"
