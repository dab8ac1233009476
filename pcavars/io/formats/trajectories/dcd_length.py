"""Whether a DCD file ends with a whole frame, also in the layouts that only MDAnalysis reads."""

from pathlib import Path

from pcavars.io.formats.trajectories.dcd import DcdHeader


def ends_inside_frame(path: Path) -> bool:
    """Return whether a DCD file is cut short inside a frame. It may have fixed atoms or a fourth axis."""
    header = DcdHeader(path)
    controls = header.controls
    n_axes = 3
    if controls.version and controls.has_fourth_axis == 1:
        n_axes = 4
    n_free = header.n_atoms - controls.n_fixed

    # Fixed atoms are in the first frame alone, which follows a record with the indices of the free ones.
    first_frame_bytes = header.cell_bytes + n_axes * header.record_bytes(4 * header.n_atoms)
    later_frame_bytes = header.cell_bytes + n_axes * header.record_bytes(4 * n_free)
    second_frame_start = header.size + first_frame_bytes
    if controls.n_fixed:
        second_frame_start += header.record_bytes(4 * n_free)
    return (path.stat().st_size - second_frame_start) % later_frame_bytes != 0
