"""Pairing one trajectory with the tables of several runs that were joined into it, as umbrella windows often are."""

from collections.abc import Iterator, Sequence

import numpy as np

from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.trajectory.agreement import ValueJudge
from pcavars.io.trajectory.pairing import Pairing
from pcavars.io.trajectory.runs import Run
from pcavars.support.aliases import Ints
from pcavars.support.errors import PcavarsError, warn

_LONGEST_STRIDE = 1000


def is_joined(runs: Sequence[Run], tables: Sequence[Colvar]) -> bool:
    """Whether one trajectory goes with several tables, and its clock does not show where each begins."""
    is_one_file = len({run.entry for run in runs}) == 1 and runs[0].reader is not None
    return is_one_file and 1 < len(tables) != len(runs[0].stretches)


def pair_joined(
    runs: Sequence[Run], tables: Sequence[Colvar], first_row: int | None, judge: ValueJudge
) -> tuple[list[Run], list[Pairing]]:
    """The runs cut where each table begins, and their rows."""
    source, lengths = runs[0], [len(table.values) for table in tables]
    stored = np.sort(np.concatenate(source.stretches))
    ways = [way for way in _ways(lengths, len(stored)) if first_row in (None, way[0][0])]
    if not ways:
        raise PcavarsError(
            f"expected one COLVAR file for {source.name}, or one for each run that was joined into it; but the "
            f"{sum(lengths)} rows of these {len(tables)} files do not go with its {len(stored)} frames at any stride"
        )
    probe = source.subset(np.flatnonzero(source.places < min(len(way[0]) for way in ways)))
    starts = list({way[0][:2].tobytes(): way[0] for way in ways}.values())
    best = judge.best_way(probe, tables[0], [rows[probe.places] for rows in starts]) if len(starts) > 1 else 0
    if best is None:
        best = min(int(source.clock.skips_first_step), len(starts) - 1)
        warn(
            f"nothing shows which row of {tables[0].file} belongs to the first frame of {source.name}, so row "
            f"{starts[best][0]} is taken. Pass --first-row for another"
        )
    way = next(way for way in ways if np.array_equal(way[0][:2], starts[best][:2]))
    owners, rows = np.repeat(np.arange(len(way)), list(map(len, way))), np.concatenate(way)
    parts = [(n, run.subset(owners[run.places] == n)) for run in runs for n in np.unique(owners[run.places]).tolist()]
    return [part for _, part in parts], [Pairing(n, rows[part.places]) for n, part in parts]


def _ways(lengths: Sequence[int], n_frames: int) -> Iterator[list[Ints]]:
    """For each table the rows of its frames (-1 for none), in each way that gives so many frames."""
    for stride in range(1, min(_LONGEST_STRIDE, 2 * sum(lengths) // n_frames + 1) + 1):
        every: list[Ints] = [np.arange(0, length, stride) for length in lengths]
        ways: list[list[Ints]] = [
            every,
            [np.append(rows[1:], -1) for rows in every],  # sander stores no first step, and prints no last
            [rows[1:] for rows in every],  # OpenMM stores no first step
            [*(rows[:-1] for rows in every[:-1]), every[-1]],  # gmx trjcat keeps one of two frames with one time
        ]
        yield from (way for way in ways if sum(map(len, way)) == n_frames and min(map(len, way)) > 1)
