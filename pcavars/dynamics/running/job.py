"""One run of a PLUMED input, as it is asked for, and the entry to running it in OpenMM."""

import re
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from pcavars.dynamics.running.settings import SystemSettings, require_seed
from pcavars.support.errors import PcavarsError, require_positive


class Cures(NamedTuple):
    """What messages advise, in the flags of the command that made the job."""

    start_again: str = "use another folder, or pass --force, which keeps the earlier files as bck.N.NAME"
    soften_bias: str = "widen its SIGMA, lower its KAPPA or HEIGHT, or lower --dt"


@dataclass(frozen=True)
class RunJob:
    """Run `input` in its folder until its clock shows `until` ps, with a frame each `frame_interval` ps.

    previous: the input of a run whose last atoms this one starts from, in place of an equilibration.
    force: start again, where there is a checkpoint or other output. threads: of OpenMM's CPU platform.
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


class Outcome(NamedTuple):
    """The run went from `start` to `end` on its clock, in ps, in so many `seconds`; `stopped` if PLUMED ended it."""

    description: str
    seed: int
    start: float
    end: float
    seconds: float
    stopped: bool = False

    @property
    def ns_a_day(self) -> float:
        return 86.4 * (self.end - self.start) / self.seconds


def run_file(input_file: Path, ending: str) -> Path:
    """run.xtc for plumed.dat; and run.3.xtc for NAME.3.dat, since windows and walkers share a folder."""
    number = re.search(r"\.\d+$", input_file.stem)
    return input_file.with_name(f"run{number[0] if number else ''}.{ending}")


def require_openmm() -> None:
    cure = "Install it with: pip install 'openmm>=8.6'"
    if find_spec("openmm") is None:
        raise PcavarsError(f"running dynamics needs OpenMM. {cure}")
    import openmm

    if not hasattr(getattr(openmm, "PythonForce", None), "setParticles"):
        raise PcavarsError(f"running dynamics needs OpenMM 8.6 or later, and found {openmm.__version__}. {cure}")
