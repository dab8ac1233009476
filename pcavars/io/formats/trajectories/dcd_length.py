"""Whether a DCD file ends with a whole frame, also in the layouts that only MDAnalysis reads."""

import struct
from pathlib import Path

from pcavars.io.formats.trajectories.dcd import DcdHeader

_CELL_BYTES = 48


def ends_inside_frame(path: Path) -> bool:
    """Fixed atoms are in the first frame alone, which follows a record with the indices of the free ones."""
    header = DcdHeader(path)
    with path.open("rb") as file:
        n_fixed, has_fourth_axis = struct.unpack_from(f"{header.order}36xi8xi", file.read(64), header.marker)
    n_axes = 4 if header.version and has_fourth_axis == 1 else 3

    def record_bytes(content: int) -> int:
        return content + 2 * header.marker

    def frame_bytes(n_atoms: int) -> int:
        return header.has_cell * record_bytes(_CELL_BYTES) + n_axes * record_bytes(4 * n_atoms)

    n_free = header.n_atoms - n_fixed
    second_frame = header.size + (record_bytes(4 * n_free) if n_fixed else 0) + frame_bytes(header.n_atoms)
    return (path.stat().st_size - second_frame) % frame_bytes(n_free) != 0
