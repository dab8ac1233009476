"""What a step of `pcavars run` costs beside OpenMM's own: python benchmarks/running.py

Use an optimised PLUMED_KERNEL.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pcavars
from pcavars.dynamics.running import bridge
from pcavars.dynamics.running.checkpoint import read_checkpoint
from pcavars.dynamics.running.dynamics import Dynamics
from pcavars.dynamics.running.job import RunJob
from pcavars.dynamics.running.openmm_run import run_in_openmm
from pcavars.dynamics.running.settings import SystemSettings
from pcavars.dynamics.running.system import build_system

DATA = Path(__file__).resolve().parents[1] / "examples/data"
LEAP = "source oldff/leaprc.ff99SB\nsource leaprc.water.tip3p\nm = sequence {ACE ALA NME}\n"
LEAP += "solvatebox m TIP3PBOX 10 iso 0.7\nsavepdb m water.pdb\nquit\n"


def compare(title: str, settings: SystemSettings, folder: Path, warm: float, stretch: float, rounds: int) -> None:
    """After `warm` ps under the README's bias, stretches with and without it take turns."""
    runs = [DATA / "c7eq.xtc", DATA / "c7ax.xtc"]
    hlda = pcavars.LDA(runs, topology=DATA / "ala2.pdb", select="not name H*", harmonic=True).run()
    pcavars.plumed_input(hlda, folder / "plumed.dat", action="stock", bias="opes")
    run_in_openmm(RunJob(settings, folder / "plumed.dat", warm, seed=1))
    own, steps, pairs = Dynamics(build_system(settings), settings, 1, None), round(stretch / settings.dt), []
    own.place(read_checkpoint(folder / "run.chk").atoms, 0, settings.dt)
    for n in range(1, rounds + 1):
        began = time.perf_counter()
        own.integrator.step(steps)
        plain = time.perf_counter() - began
        pairs.append((plain, run_in_openmm(RunJob(settings, folder / "plumed.dat", warm + n * stretch)).seconds))
    plain, biased = (1e6 * statistics.median(column) / steps for column in zip(*pairs, strict=True))
    ratio = statistics.median(with_bias / without for without, with_bias in pairs)
    print(f"{title}: {plain:.0f} us a step alone, {biased:.0f} us in run; median ratio {ratio:.2f}", flush=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        home, vacuum = Path(scratch), SystemSettings(DATA / "ala2.pdb")
        compare("in vacuum", vacuum, home / "vacuum", 300, 20, 7)
        (home / "leap.in").write_text(LEAP)
        subprocess.run(
            [Path(sys.executable).with_name("tleap"), "-f", "leap.in"], cwd=home, check=True, capture_output=True
        )
        compare("in water", SystemSettings(home / "water.pdb", equilibration=1), home / "water", 1, 1, 7)
        bridge.position_reader = lambda: bridge.read_positions
        compare("in vacuum, with OpenMM's public way to read positions", vacuum, home / "public", 300, 20, 7)


if __name__ == "__main__":
    main()
