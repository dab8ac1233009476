"""A minimal host for the real PLUMED kernel, in a child process. Like some engines, it passes no charges."""

import sys
from pathlib import Path

import numpy as np


def replay(input_file, frames, first_step=0, announce_restart=False):
    """Run an input in its folder, one frame (atoms, 3) in nm a step. Returns the biases (T,) and forces, in kJ/mol."""
    from helpers import process

    folder = Path(input_file).parent
    np.save(folder / "replayed.npy", frames)
    done = process(sys.executable, __file__, Path(input_file).name, first_step, int(announce_restart), cwd=folder)
    assert done.returncode == 0, done.stderr
    with np.load(folder / "applied.npz") as applied:
        return applied["biases"], applied["forces"]


def _main(input_file, first_step, announce_restart):
    import plumed

    frames = np.load("replayed.npy").astype(float)
    kernel = plumed.Plumed()
    for command in (("setNatoms", frames.shape[1]), ("setTimestep", 0.002), ("setLogFile", "plumed.log")):
        kernel.cmd(*command)
    kernel.cmd("setRestart", announce_restart)
    kernel.cmd("setPlumedDat", input_file)
    kernel.cmd("init")
    biases, forces = np.zeros((len(frames), 1)), np.zeros(frames.shape)
    masses, box, virial = np.ones(frames.shape[1]), np.zeros((3, 3)), np.zeros((3, 3))
    for n, frame in enumerate(frames):
        kernel.cmd("setStep", first_step + n)
        arrays = {"Box": box, "Masses": masses, "Positions": frame, "Forces": forces[n], "Virial": virial}
        for name, array in arrays.items():
            kernel.cmd(f"set{name}", array)
        kernel.cmd("calc")
        kernel.cmd("getBias", biases[n])
    kernel.finalize()
    np.savez("applied.npz", biases=biases[:, 0], forces=forces)


if __name__ == "__main__":
    _main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
