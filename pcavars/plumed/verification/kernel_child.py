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

_STEP = 1e-5  # nm, or strain


def _run(
    text: str, frames: Iterable[tuple[Floats, Floats]], n_atoms: int, job: Path, has_charges: bool
) -> Iterator[tuple[Floats, Floats]]:
    """The forces and the virial of each frame."""
    import plumed

    (job / "input.dat").write_text(text + "\n")
    kernel = plumed.Plumed()
    kernel.cmd("setNatoms", n_atoms)
    kernel.cmd("setMDEngine", "pcavars")
    kernel.cmd("setTimestep", 1.0)
    kernel.cmd("setKbT", 2.494)
    kernel.cmd("setLogFile", str(job / "plumed.log"))
    kernel.cmd("setPlumedDat", str(job / "input.dat"))
    kernel.cmd("init")
    properties = {"Masses": np.ones(n_atoms)} | ({"Charges": np.zeros(n_atoms)} if has_charges else {})
    for step, frame in enumerate(frames):
        positions, box = (np.array(array, order="C") for array in frame)
        forces, virial = np.zeros((n_atoms, 3)), np.zeros((3, 3))
        kernel.cmd("setStep", step)
        arrays = {"Positions": positions, "Box": box, **properties, "Forces": forces, "Virial": virial}
        for name, array in arrays.items():
            kernel.cmd(f"set{name}", array)
        kernel.cmd("calc")
        yield forces, virial
    kernel.finalize()


def _nudged(positions: Floats, boxes: Floats, directions: Floats) -> Iterator[tuple[Floats, Floats]]:
    """For each frame: steps up and down along each direction, and then along the nine strains."""
    for frame, box, moves in zip(positions, boxes, directions, strict=False):
        for move in moves:
            yield from ((frame + step * move, box) for step in (_STEP, -_STEP))
        for strain in np.eye(9).reshape(9, 3, 3):
            yield from ((frame + step * frame @ strain, box + step * box @ strain) for step in (_STEP, -_STEP))


def _do_job(job: Path) -> None:
    request = json.loads((job / "job.json").read_text())
    positions, boxes, directions = (np.load(job / "frames.npz")[name] for name in ("positions", "boxes", "directions"))
    frames, n_atoms = list(zip(positions, boxes, strict=True)), positions.shape[1]
    printing = f"{request['text']}\nPRINT ARG={','.join(request['printed'])} FILE=pcavars-values FMT=%.17g"
    for _ in _run(printing, chain(frames, _nudged(positions, boxes, directions)), n_atoms, job, request["charges"]):
        pass
    printed = read_colvar("pcavars-values")
    table = printed.values[:, 1:]
    count = table.shape[1]
    pairs = table[len(frames) :].reshape(len(frames), -1, 2, count)
    slopes = (pairs[:, :, 0] - pairs[:, :, 1]) / (2 * _STEP)
    applied: list[tuple[Floats, Floats]] = []
    for pull in request["pulls"]:
        zeros = ",".join(["0"] * len(pull))
        bias = f"RESTRAINT ARG={','.join(pull)} AT={zeros} SLOPE={','.join(map(repr, pull.values()))}"
        applied += _run(f"{request['text']}\n{bias}", frames, n_atoms, job, request["charges"])
    np.savez(
        job / "result.npz",
        values=table[: len(frames)],
        periods=printed.periods[1:],
        gradients=-np.array([forces for forces, _ in applied]).reshape(-1, len(frames), n_atoms, 3),
        box_derivatives=-np.array([virial for _, virial in applied]).reshape(-1, len(frames), 3, 3),
        slopes=slopes[:, :-9],
        strain_slopes=slopes[:, -9:].reshape(-1, 3, 3, count),
    )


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
