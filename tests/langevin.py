"""One particle under Langevin dynamics, biased by the real PLUMED kernel in a child process.

Atom 1 rests at the origin. Atom 2 moves along x in a known potential, and along y in a harmonic one. For the periodic
potential, x is an angle: atom 2 is held on the unit circle, between the two atoms that make that a torsion.
"""

import math
import sys
from pathlib import Path

import numpy as np

KT = 0.00831446261815324 * 300
CENTRE, STIFFNESS = 5.0, 8 * KT


def double_well(x):
    return KT * (5 * (x**2 - 1) ** 2 + 0.75 * x)


def periodic(x):
    return KT * (2.5 * np.cos(2 * x) + np.sin(x))


FORCES = {
    "double_well": lambda x: -KT * (20 * x * (x * x - 1) + 0.75),
    "periodic": lambda x: KT * (5 * math.sin(2 * x) - math.cos(x)),
}


def simulate(input_files, potential, steps, seed, starts=(-1.0,)):
    """Run each input in turn in its folder, from its own start."""
    from helpers import process

    jobs = [f"{Path(file).absolute()}@{start}" for file, start in zip(input_files, starts, strict=True)]
    done = process(sys.executable, __file__, potential, steps, seed, *jobs, cwd=Path(input_files[0]).parent)
    assert done.returncode == 0, done.stderr


def _run(input_file, x, potential, steps, rng):
    import plumed

    kernel, is_angle, slope = plumed.Plumed(), potential == "periodic", FORCES[potential]
    for command in (("setNatoms", 4), ("setTimestep", 0.002), ("setLogFile", "plumed.log")):
        kernel.cmd(*command)
    kernel.cmd("setPlumedDat", input_file)
    kernel.cmd("init")
    positions = np.array([[0.0, 0, 0], [0, 0, 0], [1, 0, -1], [0, 0, -1]])
    forces, masses, virial = np.zeros((4, 3)), np.ones(4), np.zeros((3, 3))
    timestep, keep, y, speed, rise = 0.05 if is_angle else 0.04, 0.9, 0.0, 0.0, 0.0
    for step, (kick, lift) in enumerate((math.sqrt((1 - keep**2) * KT) * rng.normal(size=(steps, 2))).tolist()):
        positions[1, :2] = (math.cos(x), math.sin(x)) if is_angle else (CENTRE + x, y)
        forces[:] = 0
        kernel.cmd("setStep", step)
        for name, array in (("setMasses", masses), ("setPositions", positions), ("setForces", forces)):
            kernel.cmd(name, array)
        kernel.cmd("setVirial", virial)
        kernel.cmd("calc")
        along, across = forces[1, :2].tolist()
        speed += timestep * (slope(x) + (across * math.cos(x) - along * math.sin(x) if is_angle else along))
        rise += timestep * (across * (not is_angle) - STIFFNESS * y)
        # BAOAB: half a drift, the thermostat, half a drift.
        x, speed = x + timestep / 2 * ((1 + keep) * speed + kick), keep * speed + kick
        y, rise = y + timestep / 2 * ((1 + keep) * rise + lift), keep * rise + lift
    kernel.finalize()


if __name__ == "__main__":
    generator = np.random.default_rng(int(sys.argv[3]))
    for job in sys.argv[4:]:
        file, _, start = job.rpartition("@")
        _run(file, float(start), sys.argv[1], int(sys.argv[2]), generator)
