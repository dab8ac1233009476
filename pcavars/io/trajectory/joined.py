"""Pairing one trajectory with the tables of several runs that were joined into it, as umbrella windows often are."""

from collections.abc import Iterator, Sequence

import numpy as np

from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.trajectory.agreement import ValueJudge
from pcavars.io.trajectory.pairing import Pairing
from pcavars.io.trajectory.runs import Run
from pcavars.support.aliases import Ints
from pcavars.support.errors import PcavarsError, warn

_LONGEST_STRIDE = 1000  # rows to a frame


def is_joined(runs: Sequence[Run], tables: Sequence[Colvar]) -> bool:
    """Return whether one trajectory goes with several tables, and its clock does not show where each begins."""
    is_one_trajectory = len({run.entry for run in runs}) == 1 and runs[0].reader is not None
    return is_one_trajectory and len(tables) > 1 and len(tables) != len(runs[0].stretches)


def pair_joined(
    runs: Sequence[Run], tables: Sequence[Colvar], first_row: int | None, judge: ValueJudge
) -> tuple[list[Run], list[Pairing]]:
    """Cut the runs of one joined trajectory where each table begins. Return the pieces, and each one's table and rows.

    `first_row` is the first table's row for the first frame, if the user has given it. `judge` decides by the values
    where the counts leave a choice.
    """
    source = runs[0]
    lengths = [len(table.values) for table in tables]
    n_frames = sum(map(len, source.stretches))
    layouts = list(_possible_layouts(lengths, n_frames))
    if first_row is not None:
        layouts = [layout for layout in layouts if layout[0][0] == first_row]
    if not layouts:
        raise PcavarsError(
            f"expected one COLVAR file for {source.name}, or one for each run that was joined into it; but the "
            f"{sum(lengths)} rows of these {len(tables)} files do not go with its {n_frames} frames at any stride"
        )
    layout = _choose_layout(layouts, source, tables[0], judge)
    table_of_frame = np.repeat(np.arange(len(layout)), [len(rows) for rows in layout])
    row_of_frame = np.concatenate(layout)

    pieces = []
    pairings = []
    for run in runs:
        table_indices = table_of_frame[run.places]
        for index in np.unique(table_indices).tolist():
            piece = run.subset(table_indices == index)
            pieces.append(piece)
            pairings.append(Pairing(index, row_of_frame[piece.places]))
    return pieces, pairings


def _choose_layout(layouts: list[list[Ints]], source: Run, first_table: Colvar, judge: ValueJudge) -> list[Ints]:
    """Return the layout under which the first table's values follow the first frames of the joined run `source`.

    A layout lists, for each table, the rows that have a frame. If the values prove none, the MD engine's habit
    decides, with a warning.
    """
    # The first two rows tell the start and the stride, which is all that the first table can decide.
    beginnings = list({layout[0][:2].tobytes(): layout[0] for layout in layouts}.values())
    if len(beginnings) == 1:
        return layouts[0]
    n_frames_of_first_table = min(len(layout[0]) for layout in layouts)
    probe = source.subset(np.flatnonzero(source.places < n_frames_of_first_table))
    best = judge.best_alignment(probe, first_table, [rows[probe.places] for rows in beginnings])
    if best is None:
        best = 1 if source.clock.skips_first_step else 0
        warn(
            f"nothing shows which row of {first_table.file} belongs to the first frame of {source.name}, so row "
            f"{beginnings[best][0]} is taken. Pass --first-row for another"
        )
    return next(layout for layout in layouts if np.array_equal(layout[0][:2], beginnings[best][:2]))


def _possible_layouts(lengths: Sequence[int], n_frames: int) -> Iterator[list[Ints]]:
    """Yield each way in which tables with these numbers of rows can give `n_frames` frames in all, at one stride.

    Such a layout lists, for each table, the row of each of its frames, with -1 for a frame that has none.
    """
    longest_stride = min(_LONGEST_STRIDE, 2 * sum(lengths) // n_frames + 1)
    for stride in range(1, longest_stride + 1):
        strided: list[Ints] = [np.arange(0, length, stride) for length in lengths]
        layouts: list[list[Ints]] = [
            strided,
            [np.append(rows[1:], -1) for rows in strided],  # sander stores no first step, and prints no last
            [rows[1:] for rows in strided],  # OpenMM stores no first step
            [*(rows[:-1] for rows in strided[:-1]), strided[-1]],  # gmx trjcat keeps one of two frames with one time
        ]
        for layout in layouts:
            frames_per_table = [len(rows) for rows in layout]
            if sum(frames_per_table) == n_frames and min(frames_per_table) > 1:
                yield layout
