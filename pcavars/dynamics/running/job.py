"""One run of a PLUMED input: what is asked for, what came of it, and the names of its files."""

import re
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from pcavars.dynamics.running.settings import SystemSettings, require_seed
from pcavars.support.errors import PcavarsError, require_positive

NS_PER_DAY = 86.4  # the speed of a run that makes 1 ps in a second


class Cures(NamedTuple):
    """What error messages advise, in the flags of the command that made the job.

    Attributes:
        start_again: How to begin a new run where there is one already.
        soften_bias: What to do about a bias that blew the run up.
    """

    start_again: str = "use another folder, or pass --force, which keeps the earlier files as bck.N.NAME"
    soften_bias: str = "widen its SIGMA, lower its KAPPA or HEIGHT, or lower --dt"


@dataclass(frozen=True)
class RunJob:
    """A request to simulate a system under a PLUMED input, in the folder of that input.

    Attributes:
        system: The system and its dynamics.
        input: The PLUMED input file.
        until: The time in ps on the run's clock at which it ends.
        seed: The seed of the random numbers, or None to draw one.
        frame_interval: The time between frames in ps.
        previous: The input of a run whose last atoms this one starts from, in place of an equilibration.
        force: Whether to start again where there is a checkpoint or other output.
        threads: The number of threads of OpenMM's CPU platform, or None for its default.
        progress: Whether to show progress bars.
        cures: What error messages advise.
    """

    system: SystemSettings
    input: Path
    until: float
    seed: int | None = None
    frame_interval: float = 1.0
    previous: Path | None = None
    force: bool = False
    threads: int | None = None
    progress: bool = False
    cures: Cures = field(default_factory=Cures)

    def __post_init__(self) -> None:
        require_positive(ns=self.until / 1000, frame_interval=self.frame_interval)
        require_seed(self.seed)

    def frame_stride(self) -> int:
        """Return the number of steps between frames, and raise if that is no whole number."""
        return self.system.steps_in(self.frame_interval, "the time between frames")

    def last_step(self) -> int:
        """Return the step at which the run ends, and raise if its length is no whole number of steps."""
        return self.system.steps_in(self.until, "the length of the run")

    def previous_checkpoint(self) -> Path | None:
        """Return the absolute path of the checkpoint of the run that this one starts from, if there is such a run."""
        if self.previous is None:
            return None
        return run_file(self.previous, "chk").absolute()


class RunOutcome(NamedTuple):
    """What one call did for a job.

    Attributes:
        description: What was simulated, in words.
        seed: The seed of the run.
        start: The time in ps on the run's clock at which this call began.
        end: The time in ps at which it ended.
        seconds: The wall time of its steps.
        stopped: Whether PLUMED ended the run early.
    """

    description: str
    seed: int
    start: float
    end: float
    seconds: float
    stopped: bool = False

    @property
    def ns_per_day(self) -> float:
        """The speed of the simulation, in ns per day of wall time."""
        return NS_PER_DAY * (self.end - self.start) / self.seconds


def run_file(input_file: Path, ending: str) -> Path:
    """Return the path of a run's own file with this ending, beside its PLUMED input.

    That is run.xtc for plumed.dat, but run.3.xtc for NAME.3.dat, since windows and walkers share a folder.
    """
    number = re.search(r"\.\d+$", input_file.stem)
    if number:
        return input_file.with_name(f"run{number[0]}.{ending}")
    return input_file.with_name(f"run.{ending}")


def require_openmm() -> None:
    """Raise unless OpenMM is installed, and is new enough to have a PythonForce on chosen particles."""
    cure = "Install it with: pip install 'openmm>=8.6'"
    if find_spec("openmm") is None:
        raise PcavarsError(f"running dynamics needs OpenMM. {cure}")
    import openmm

    if not hasattr(getattr(openmm, "PythonForce", None), "setParticles"):
        raise PcavarsError(f"running dynamics needs OpenMM 8.6 or later, and found {openmm.__version__}. {cure}")
