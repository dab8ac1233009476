"""Adding the frames of a run in OpenMM to its XTC file."""

from pathlib import Path
from typing import Any

import openmm
from openmm import app

from pcavars.dynamics.running.checkpoint import Atoms
from pcavars.dynamics.running.frames import STEPS_IN_XTC
from pcavars.io.formats.trajectories.xtc import index_frames
from pcavars.support.errors import PcavarsError


def append_frame(path: Path, topology: Any, atoms: Atoms, step: int, time: float, scratch: Path) -> None:
    """Append the atoms to an XTC file, as the frame of this `step` and `time` in ps. `topology` is OpenMM's.

    The frame goes by way of a file in the folder `scratch`, since OpenMM's writer takes no notice of a write that
    fails, and from step 2^31 on rewrites the whole file.
    """
    frame = scratch / "frame.xtc"
    frame.unlink(missing_ok=True)
    stated_step = max(step % STEPS_IN_XTC, 1)
    box = [openmm.Vec3(*row) for row in atoms.box.tolist()]
    app.XTCFile(str(frame), topology, time / stated_step, stated_step).writeModel(atoms.positions, None, box)
    if not _holds_one_frame(frame):
        raise PcavarsError(f"cannot write a scratch file in {scratch.parent}. Free space there, or set TMPDIR")
    with path.open("ab") as file:
        file.write(frame.read_bytes())


def _holds_one_frame(path: Path) -> bool:
    """Return whether an XTC file holds exactly one frame, and that is whole."""
    try:
        index = index_frames(path)
    except (OSError, PcavarsError):
        return False
    return len(index.times) == 1 and not index.damage
