"""Adding the frames of a run in OpenMM to its XTC file."""

from pathlib import Path
from typing import Any

import openmm
from openmm import app

from pcavars.dynamics.running.checkpoint import Atoms
from pcavars.io.formats.trajectories.xtc import index_frames
from pcavars.support.errors import PcavarsError

_STEPS_IN_XTC = 2**31


def append_frame(path: Path, topology: Any, atoms: Atoms, step: int, time: float, scratch: Path) -> None:
    """Add the atoms at this `time` in ps, by way of a file in the folder `scratch`.

    OpenMM's writer takes no notice of a write that fails, and from step 2^31 on it rewrites the whole file.
    """
    frame = scratch / "frame.xtc"
    frame.unlink(missing_ok=True)
    stated_step = step % _STEPS_IN_XTC or 1
    box = [openmm.Vec3(*row) for row in atoms.box.tolist()]
    app.XTCFile(str(frame), topology, time / stated_step, stated_step).writeModel(atoms.positions, None, box)
    if not _holds_one_frame(frame):
        raise PcavarsError(f"cannot write a scratch file in {scratch.parent}. Free space there, or set TMPDIR")
    with path.open("ab") as file:
        file.write(frame.read_bytes())


def _holds_one_frame(path: Path) -> bool:
    try:
        index = index_frames(path)
    except (OSError, PcavarsError):
        return False
    return len(index.times) == 1 and not index.damage
