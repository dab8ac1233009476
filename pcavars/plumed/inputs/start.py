"""The structure from which a steered run starts."""

import os
from typing import Any

from pcavars.cv.model.variable import LinearCV, scalar_names
from pcavars.io.formats.structures.amber_restart import RESTART_SUFFIXES, read_amber_restart
from pcavars.io.formats.text import existing, format_suffix
from pcavars.io.formats.trajectories.detect import trajectory_format
from pcavars.support.errors import PcavarsError


def start_name(structure: Any) -> str:
    """Return what messages call a starting structure, which is a path, a Universe or an array."""
    if isinstance(structure, str | os.PathLike):
        return os.fspath(structure)
    return "the given structure"


def start_values(variable: LinearCV, structure: Any) -> dict[str, float]:
    """Return the scores and the residual of a structure, by label. Raise unless it is just one frame."""
    data, box = structure, None
    if isinstance(structure, str | os.PathLike):
        path = existing(structure)
        if format_suffix(path) in RESTART_SUFFIXES and trajectory_format(path) != "NCDF":
            positions, box = read_amber_restart(path)
            data = positions[None]
    try:
        rows = variable.project(data, box=box)
    except PcavarsError as error:
        raise PcavarsError(
            f"cannot start from {start_name(structure)}, which must be of the system that the input is for. "
            f"'pcavars project' says: {str(error).partition('. ')[0]}"
        ) from None
    if len(rows) != 1:
        raise PcavarsError(
            f"expected one structure in {start_name(structure)}, found {len(rows)} frames. Give the file that the run "
            "will start from; 'pcavars pick' takes one out of a trajectory"
        )
    return dict(zip((*scalar_names(variable), "residual"), rows[0].tolist(), strict=True))
