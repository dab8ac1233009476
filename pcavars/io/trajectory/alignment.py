"""Which row of a table belongs to which frame: by their values where those tell, else by their times.

Counts alone prove nothing: sander prints the steps 0 to N less a stride, and stores the frames from one stride to N.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.timeline import rounding, spacing, stretches
from pcavars.io.trajectory.agreement import ValueJudge
from pcavars.io.trajectory.runs import Run
from pcavars.support.aliases import Floats, Ints, Mask
from pcavars.support.errors import PcavarsError, listing, warn

_LONGEST_STRIDE = 100  # rows to a frame
_MOST_ALIGNMENTS = 3000  # that are judged by their values
_MOST_CELLS = 5_000_000  # alignments times frames


class Stretch(NamedTuple):
    """One continuous run in an entry of the data, with all its frames, whether they are in use or not.

    Attributes:
        source: a Run of that entry.
        frames: the numbers under which the entry stores these frames.
    """

    source: Run
    frames: Ints

    def with_overtaken(self) -> "Stretch":
        """Return the stretch with any frames at its file's end that were dropped because the next file repeats them."""
        is_last_in_file = self.source.reader is not None and self.frames[-1] == self.source.stretches[-1][-1]
        if not is_last_in_file:
            return self
        overtaken = np.arange(self.frames[-1] + 1, self.source.length)
        return self._replace(frames=np.append(self.frames, overtaken))


@dataclass(frozen=True)
class RowAligner:
    """Finds the row of a table for each frame of some stretches that follow each other.

    An *alignment* gives each of those frames a place in `rows`. For a frame without a row, it lies outside them.

    Attributes:
        parts: the stretches.
        table: the table.
        rows: the numbers of the table's rows that cover the stretches.
        runs: the frames that are in use, of these and of any other stretches.
    """

    parts: list[Stretch]
    table: Colvar
    rows: Ints
    runs: Sequence[Run]

    def rows_by_part(self, first_row: int | None, judge: ValueJudge | None) -> list[Ints]:
        """Return for each stretch the table's row of each frame, with -1 for none. Raise if one in use lacks its row.

        Only the very first and the very last frame may lack one. `first_row` is the first frame's row, if the user
        has given it. `judge` decides by the values where counts and times leave a choice.
        """
        if not self.in_use.any():
            return [part.frames for part in self.parts]
        if first_row is None:
            alignment = self._find(judge)
        else:
            alignment = self._find_from_row(first_row, judge)
        if not self._covers(alignment, self.in_use):
            raise self._missing_row_error(alignment)
        return self._table_rows(alignment)

    def misfit(self) -> int:
        """Return how many rows the table has too many or too few for the frames."""
        return abs(self.n_rows - (self.stride_by_clocks or self.stride) * self.n_frames)

    @property
    def n_rows(self) -> int:
        """The number of the table's rows that cover the stretches."""
        return len(self.rows)

    @cached_property
    def n_frames(self) -> int:
        """The number of frames in all stretches, in use or not."""
        return sum(len(part.frames) for part in self.parts)

    @cached_property
    def in_use(self) -> Mask:
        """For each frame of the stretches, whether one of the runs uses it."""
        masks = []
        for part in self.parts:
            used_frames = np.concatenate([run.frames for run in self._runs_of(part)])
            masks.append(np.isin(part.frames, used_frames))
        return np.concatenate(masks)

    @cached_property
    def frame_times(self) -> Floats | None:
        """The times of the frames in ps, or None unless all stretches have such times."""
        times = []
        for part in self.parts:
            clock = part.source.clock
            if not clock.in_ps or clock.stamps is None:
                return None
            times.append(clock.stamps[part.frames])
        return np.concatenate(times)

    @cached_property
    def row_times(self) -> Floats | None:
        """The times of the rows, or None if the table has none."""
        if self.table.times is None:
            return None
        return self.table.times[self.rows]

    @cached_property
    def stride_by_clocks(self) -> int:
        """The number of rows to a frame by the time steps of both, or 0 if those give no whole number."""
        if self.frame_times is None or self.row_times is None or not spacing(self.row_times):
            return 0
        ratio = spacing(self.frame_times) / spacing(self.row_times)
        if abs(ratio - round(ratio)) < 0.01:
            return round(ratio)
        return 0

    @cached_property
    def stride(self) -> int:
        """The number of rows to a frame, if the rows span all frames: by the clocks if they fit, else by count."""
        by_clocks = self.stride_by_clocks
        if by_clocks and abs(self.n_rows - by_clocks * self.n_frames) <= by_clocks:
            return by_clocks
        return max(round(self.n_rows / self.n_frames), 1)

    @property
    def counts_agree(self) -> bool:
        """Whether the rows are as many as all frames need at the stride, give or take one frame."""
        return abs(self.n_rows - self.stride * self.n_frames) <= self.stride

    def _find(self, judge: ValueJudge | None) -> Ints:
        """Return the best alignment: one that the values prove, else the one by time, else the one by count."""
        by_time = self._by_time()
        proven = self._proven(self._likely_alignments(by_time), judge)
        if proven is not None:
            return proven

        if self.counts_agree:
            if by_time is not None and self._covers(by_time, np.ones(self.n_frames, bool)):
                return by_time
            return self._by_counts_alone()

        if by_time is not None and self._covers(by_time, self.in_use):
            return by_time
        # The frames may be a part of the run, or every n-th of it.
        most = min(_MOST_ALIGNMENTS, _MOST_CELLS // self.n_frames)
        proven = self._proven(list(islice(self._all_even_alignments(), most)), judge)
        if proven is not None:
            return proven
        # Clocks that hardly meet are two clocks, which no stride would mend.
        if by_time is None or (by_time >= 0).sum() < 2:
            return self._by_counts_alone()
        return by_time

    def _find_from_row(self, first_row: int, judge: ValueJudge | None) -> Ints:
        """Return the alignment that begins at `first_row`, at the stride that the values, clocks or counts give."""
        strides = [stride for stride in self._possible_strides if self._latest_first_row(stride) >= first_row]
        proven = self._proven([self._evenly(first_row, stride) for stride in strides], judge)
        if proven is not None:
            return proven
        if self.stride_by_clocks and self._latest_first_row(self.stride_by_clocks) >= 0:
            return self._evenly(first_row, self.stride_by_clocks)
        if abs(self.n_rows - first_row - self.stride * self.n_frames) > self.stride:
            raise PcavarsError(
                f"{self.table.file} has {self.n_rows} rows and {self.parts[0].source.name} has {self.n_frames} "
                "frames, and nothing shows how many rows go to a frame. Cut the file to the rows of these frames"
            )
        return self._evenly(first_row, self.stride)

    def _likely_alignments(self, by_time: Ints | None) -> list[Ints]:
        """List the alignments that the counts and the alignment `by_time` suggest, also when one frame off.

        Only those that give the frames in use a row are listed.
        """
        alignments = []
        if self.counts_agree:
            alignments += [self._evenly(first_row, self.stride) for first_row in (0, self.stride)]
        if by_time is not None:
            alignments += [np.where(by_time >= 0, by_time + shift, -1) for shift in (0, -self.stride, self.stride)]
        return [alignment for alignment in alignments if self._covers(alignment, self.in_use)]

    def _all_even_alignments(self) -> Iterator[Ints]:
        """Yield the evenly spaced alignment for each possible stride, and each first row that leaves room for it."""
        for stride in self._possible_strides:
            for first_row in range(self._latest_first_row(stride) + 1):
                yield self._evenly(first_row, stride)

    @cached_property
    def _possible_strides(self) -> list[int]:
        """The possible numbers of rows to a frame: first the one by the clocks, and then from the largest down."""
        largest = min((self.n_rows - 1) // max(self.n_frames - 2, 1), _LONGEST_STRIDE)
        return [stride for stride in dict.fromkeys([self.stride_by_clocks, *range(largest, 0, -1)]) if stride]

    def _latest_first_row(self, stride: int) -> int:
        """Return the last row at which frames `stride` rows apart can begin, if all but the last must have a row."""
        return self.n_rows - 1 - stride * (self.n_frames - 2)

    def _by_counts_alone(self) -> Ints:
        """Return the alignment that the counts and the MD engine's habits allow, or raise if they allow none.

        This is the last resort, where neither values nor times pair rows with frames.
        """
        source = self.parts[0].source
        clock = source.clock
        # Then the two clocks differ only in where they start.
        is_in_step = self.counts_agree and self.stride_by_clocks == self.stride
        if is_in_step and clock.skips_first_step:
            return self._evenly(self.stride, self.stride)
        starts_at_zero = clock.stamps is not None and clock.stamps[self.parts[0].frames[0]] == 0
        if self.n_rows != self.n_frames or (is_in_step and not starts_at_zero):
            raise self._mismatch_error()
        if self.frame_times is None and not starts_at_zero and Path(source.name).is_file():
            warn(
                f"nothing shows which row of {self.table.file} belongs to which frame of {source.name}, so they "
                "are paired in order. Amber and OpenMM store no frame for step 0: then delete the first row, or "
                "pass --first-row 1"
            )
        return self._evenly(0, self.stride)

    def _evenly(self, first_row: int, stride: int) -> Ints:
        """Return the row for each frame, if the first has `first_row` and the others follow `stride` rows apart."""
        return first_row + stride * np.arange(self.n_frames)

    def _by_time(self) -> Ints | None:
        """Return the alignment that gives each frame the row with its time, or -1 if no row has it.

        Return None if the frames or the rows have no times, or if their times start again or repeat.
        """
        frame_times = self.frame_times
        row_times = self.row_times
        if frame_times is None or row_times is None:
            return None
        if len(stretches(row_times)) > 1 or len(stretches(frame_times)) > 1:
            return None
        order = np.argsort(row_times, kind="stable")
        ascending = row_times[order]
        if not (np.diff(ascending) > 0).all():
            return None
        midpoints = (ascending[1:] + ascending[:-1]) / 2
        nearest = order[np.searchsorted(midpoints, frame_times)]
        return np.where(np.abs(row_times[nearest] - frame_times) <= rounding(frame_times), nearest, -1)

    def _has_row(self, alignment: Ints) -> Mask:
        """Return for each frame whether the alignment gives it a row that exists."""
        return (alignment >= 0) & (alignment < self.n_rows)

    def _covers(self, alignment: Ints, is_needed: Mask) -> bool:
        """Return whether the alignment gives a row to each frame that `is_needed` marks.

        The very first and the very last frame may lack one, as long as some needed frame has one.
        """
        has_row = self._has_row(alignment)
        is_lacking = is_needed & ~has_row
        return bool(not is_lacking[1:-1].any() and (is_needed & has_row).any())

    def _proven(self, alignments: list[Ints], judge: ValueJudge | None) -> Ints | None:
        """Return the one of these alignments under which the table's values follow the frames, if the judge finds one.

        It judges on the longest run. Return None also if there is no judge, or nothing to choose between.
        """
        if judge is None:
            return None
        # Alignments that differ only in the first and the last frame count as one, and the earliest stands for them.
        by_inner_frames = {alignment[1:-1].tobytes(): alignment for alignment in reversed(alignments)}
        distinct = list(reversed(by_inner_frames.values()))
        if len(distinct) < 2:
            return None
        part_index, run = self._longest_run()
        places = np.searchsorted(self.parts[part_index].frames, run.frames)
        rows_of_run = [self._table_rows(alignment)[part_index][places] for alignment in distinct]
        best = judge.best_alignment(run, self.table, rows_of_run)
        if best is None:
            return None
        return distinct[best]

    def _longest_run(self) -> tuple[int, Run]:
        """Find the longest run in use within the stretches, and return the index of its stretch and that run."""
        found = []
        for index, part in enumerate(self.parts):
            found += [(index, run) for run in self._runs_of(part) if run.frames[0] in part.frames]
        return max(found, key=lambda pair: len(pair[1]))

    def _runs_of(self, part: Stretch) -> list[Run]:
        """Return the runs in use that come from the same entry of the data as this stretch."""
        return [run for run in self.runs if run.entry == part.source.entry]

    def _table_rows(self, alignment: Ints) -> list[Ints]:
        """Turn an alignment into the table's own row numbers, one array for each stretch, with -1 for no row."""
        rows = np.where(self._has_row(alignment), self.rows[np.clip(alignment, 0, self.n_rows - 1)], -1)
        part_ends = np.cumsum([len(part.frames) for part in self.parts])
        return np.split(rows, part_ends[:-1])

    def _mismatch_error(self) -> PcavarsError:
        """Return the error for rows and frames that nothing can pair, which states their counts and their times."""
        names = dict.fromkeys(part.source.name for part in self.parts)
        if len(names) > 1:
            return PcavarsError(
                f"the {self.n_rows} rows of {self.table.file} do not go with the {self.n_frames} frames of "
                f"{listing(names)}. Give one COLVAR file for each trajectory, or give the first "
                "frame's row with --first-row"
            )
        if self.frame_times is None or self.row_times is None:
            clocks = "there are no times to match them by"
        else:
            clocks = f"their times do not match: {_time_span(self.row_times)} against {_time_span(self.frame_times)}"
        return PcavarsError(
            f"{self.table.file} has {self.n_rows} rows and {self.parts[0].source.name} has {self.n_frames} frames, and "
            f"{clocks}. Print at the trajectory's stride; and start the table at the first frame's row, or give "
            "that row, from 0, with --first-row"
        )

    def _missing_row_error(self, alignment: Ints) -> PcavarsError:
        """Return the error that names the first frame in use to which the alignment gives no row."""
        lacking = np.flatnonzero(self.in_use & ~self._has_row(alignment))
        place = lacking[0]
        if place == 0 and len(lacking) > 1:  # the very first frame may lack its row
            place = lacking[1]
        all_frames = [(part, frame) for part in self.parts for frame in part.frames]
        part, stored_frame = all_frames[place]
        origin = replace(part.source, frames=np.array([stored_frame])).origins()
        name = origin.files[origin.file_numbers[0]]
        frame = origin.frames[0]
        if self.frame_times is None:
            which = f"for frame {frame}"
        else:
            which = f"at {self.frame_times[place]:g} ps, the time of frame {frame}"
        return PcavarsError(
            f"{self.table.file} has no row {which} of {name}. Print the bias at a stride that divides the "
            "trajectory's, or leave out the frames without a row by --start, --stop or --step"
        )


def _time_span(times: Floats) -> str:
    """Write the first and the last of these times for a message, as in "0 to 500 ps"."""
    return f"{times[0]:g} to {times[-1]:g} ps"
