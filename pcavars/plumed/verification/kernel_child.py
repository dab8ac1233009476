"""The child process of `run_kernel`: reads a job from a folder, drives PLUMED, and writes result.npz."""

import json
import os
import sys
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from pcavars.io.formats.tables.colvar import read_colvar
from pcavars.pycv.environment import load_kernel
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, innermost

_STEP = 1e-5  # of the central differences: nm, or strain
_STRAINS = np.eye(9).reshape(9, 3, 3)  # one for each element of the virial
_KT = 2.494  # kJ/mol, at 300 K
_VALUES_FILE = "pcavars-values"


def main(folder: str) -> None:
    """Do the job in this folder. PLUMED's error goes to standard error, and one of ours into refusal.txt."""
    job = Path(folder)
    try:
        load_kernel()
    except PcavarsError as error:
        (job / "refusal.txt").write_text(str(error))
        return
    try:
        _do_job(job)
    except Exception as error:
        print(innermost(error), file=sys.stderr, flush=True)
        os._exit(1)  # PLUMED 2.9 crashes if it is cleaned up after an error


def _do_job(job: Path) -> None:
    """Run what job.json and frames.npz in the folder `job` ask for, and save a `KernelRun`'s fields in result.npz."""
    request = json.loads((job / "job.json").read_text())
    with np.load(job / "frames.npz") as arrays:
        positions = arrays["positions"]
        boxes = arrays["boxes"]
        directions = arrays["directions"]
    n_frames, n_atoms = positions.shape[:2]
    frames = list(zip(positions, boxes, strict=True))

    # One run prints the values: in the frames themselves, and then in their displaced copies.
    printing_input = f"{request['text']}\nPRINT ARG={','.join(request['printed'])} FILE={_VALUES_FILE} FMT=%.17g"
    all_frames = chain(frames, _displaced_frames(positions, boxes, directions))
    for _ in _drive_plumed(printing_input, all_frames, n_atoms, job, request["charges"]):
        pass
    printed = read_colvar(_VALUES_FILE)
    values = printed.values[:, 1:]  # without the time
    n_values = values.shape[1]
    up_and_down = values[n_frames:].reshape(n_frames, -1, 2, n_values)
    slopes = (up_and_down[:, :, 0] - up_and_down[:, :, 1]) / (2 * _STEP)

    # One more run for each pull gives its forces.
    forces = []
    virials = []
    for pull in request["pulls"]:
        biased_input = f"{request['text']}\n{_linear_bias(pull)}"
        for frame_forces, virial in _drive_plumed(biased_input, frames, n_atoms, job, request["charges"]):
            forces.append(frame_forces)
            virials.append(virial)
    np.savez(
        job / "result.npz",
        values=values[:n_frames],
        periods=printed.periods[1:],
        gradients=-np.array(forces).reshape(-1, n_frames, n_atoms, 3),
        box_derivatives=-np.array(virials).reshape(-1, n_frames, 3, 3),
        slopes=slopes[:, : -len(_STRAINS)],
        strain_slopes=slopes[:, -len(_STRAINS) :].reshape(-1, 3, 3, n_values),
    )


def _linear_bias(pull: dict[str, float]) -> str:
    """Return a RESTRAINT whose energy is the sum of each value in `pull` (label: slope) times its slope."""
    zeros = ",".join(["0"] * len(pull))
    slopes = ",".join(map(repr, pull.values()))
    return f"RESTRAINT ARG={','.join(pull)} AT={zeros} SLOPE={slopes}"


def _displaced_frames(positions: Floats, boxes: Floats, directions: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield the positions and the box of each displaced frame that the central differences need.

    Each of the T frames, with `positions` (T, n, 3) and `boxes` (T, 3, 3), takes a step up and a step down along each
    of its `directions` (T, Q, n, 3), and then along the nine strains. If `directions` is empty, nothing is yielded.
    """
    for frame, box, its_directions in zip(positions, boxes, directions, strict=False):
        for direction in its_directions:
            for step in (_STEP, -_STEP):
                yield frame + step * direction, box
        for strain in _STRAINS:
            for step in (_STEP, -_STEP):
                yield frame + step * frame @ strain, box + step * box @ strain


def _drive_plumed(
    text: str, frames: Iterable[tuple[Floats, Floats]], n_atoms: int, job: Path, has_charges: bool
) -> Iterator[tuple[Floats, Floats]]:
    """Run an input in a new PLUMED, one frame a step, and yield each frame's forces (n, 3) and virial (3, 3).

    Args:
        text: The input.
        frames: The positions (n, 3) and the box (3, 3) of each frame, in nm.
        n_atoms: The number of atoms, n.
        job: The folder for the input's file and for PLUMED's log.
        has_charges: Whether to pass charges, which are all zero. All masses are one.
    """
    import plumed

    (job / "input.dat").write_text(text + "\n")
    kernel = plumed.Plumed()
    kernel.cmd("setNatoms", n_atoms)
    kernel.cmd("setMDEngine", "pcavars")
    kernel.cmd("setTimestep", 1.0)
    kernel.cmd("setKbT", _KT)
    kernel.cmd("setLogFile", str(job / "plumed.log"))
    kernel.cmd("setPlumedDat", str(job / "input.dat"))
    kernel.cmd("init")
    masses = np.ones(n_atoms)
    charges = np.zeros(n_atoms)
    for step, frame in enumerate(frames):
        # PLUMED keeps only pointers, so each array needs a name until the step is done.
        positions, box = (np.array(array, order="C") for array in frame)
        forces = np.zeros((n_atoms, 3))
        virial = np.zeros((3, 3))
        kernel.cmd("setStep", step)
        kernel.cmd("setPositions", positions)
        kernel.cmd("setBox", box)
        kernel.cmd("setMasses", masses)
        if has_charges:
            kernel.cmd("setCharges", charges)
        kernel.cmd("setForces", forces)
        kernel.cmd("setVirial", virial)
        kernel.cmd("calc")
        yield forces, virial
    kernel.finalize()
