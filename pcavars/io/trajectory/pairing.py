"""Which row of a table belongs to which frame: by their values where those tell, else by their times.

Counts alone prove nothing: sander prints the steps 0 to N less a stride, and stores the frames from one stride to N.
Rows are paired with all frames of a source, so no choice of frames or of times can shift them.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, groupby, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.timeline import rounding, spacing, stretches
from pcavars.io.trajectory.agreement import HINT, PROOF, ValueJudge
from pcavars.io.trajectory.runs import Run
from pcavars.support.aliases import Floats, Ints, Mask
from pcavars.support.errors import PcavarsError, listing, warn

_LONGEST_STRIDE, _MOST_WAYS, _MOST_CELLS = 100, 3000, 5_000_000
_SCORE = re.compile(r"\w*(pc|tic|ld)1")  # as our own inputs print


class Pairing(NamedTuple):
    """A run's table, by its place among those given, and the row of each frame; -1 for an end that has none."""

    table: int
    rows: Ints


def pair_rows(
    runs: Sequence[Run], tables: Sequence[Colvar], first_row: int | None = None, judge: ValueJudge | None = None
) -> list[Pairing]:
    """There may be one table for all, one for each entry of the data, or one for each continuous run in them.

    first_row: the user's word on which row belongs to the first frame.
    """
    sources = {run.entry: run for run in runs}
    stretch_list = [_Stretch(source, frames) for source in sources.values() for frames in source.stretches]
    owners = _owners(stretch_list, tables)
    found = {entry: np.full((2, source.length), -1) for entry, source in sources.items()}  # the table, and the row
    for owner, entries in groupby(zip(owners, stretch_list, strict=True), lambda entry: entry[0]):
        for sequence in _sequences([stretch for _, stretch in entries], tables[owner], runs):
            for stretch, rows in zip(sequence.parts, sequence.rows_by_part(first_row, judge), strict=True):
                found[stretch.source.entry][:, stretch.frames] = np.full(len(rows), owner), rows
    own_rows = [_is_own_table(run, tables[found[run.entry][0, run.frames[0]]]) for run in runs]
    return [
        Pairing(int(found[run.entry][0, run.frames[0]]), run.frames if its_rows else found[run.entry][1, run.frames])
        for run, its_rows in zip(runs, own_rows, strict=True)
    ]


def doubt_other_runs(
    runs: Sequence[Run], tables: Sequence[Colvar], pairings: Sequence[Pairing], judge: ValueJudge
) -> None:
    """Refuse tables that were given in another order than their runs, and warn of one that fits no run."""
    for run, (owner, rows) in zip(runs, pairings, strict=True):
        paired_table, others = tables[owner], [table for table in tables if not _same_file(table, tables[owner])]
        scores = [name for name in paired_table.names if _SCORE.fullmatch(name)]
        if _is_own_table(run, paired_table) or not (others or scores):
            continue
        evidence = judge.evidence(run, [paired_table, *others], rows)
        if (for_own := next(evidence, np.inf)) > PROOF:
            continue
        for table in compress(others, (for_other > PROOF for for_other in evidence)):
            raise PcavarsError(
                f"the values of {table.file} follow the frames of {run.name}, and those of {paired_table.file} do not. "
                "Give the COLVAR files in the order of their trajectories"
            )
        if scores and for_own < HINT:  # a short run of a floppy molecule proves neither
            warn(
                f"{scores[0]} of {paired_table.file} does not follow the frames of {run.name}. Are they of the same "
                "run?"
            )


class _Stretch(NamedTuple):
    source: Run
    frames: Ints

    def with_overtaken(self) -> "_Stretch":
        """With the frames at its file's end that were dropped because the next file repeats their times."""
        if self.source.reader is None or self.frames[-1] != self.source.stretches[-1][-1]:
            return self
        return self._replace(frames=np.append(self.frames, np.arange(self.frames[-1] + 1, self.source.length)))


def _owners(parts: list[_Stretch], tables: Sequence[Colvar]) -> list[int]:
    """The table of each stretch. A file that is named twice counts as its first."""
    entries = list(dict.fromkeys(part.source.entry for part in parts))
    if len(tables) not in (1, len(entries), len(parts)):
        raise PcavarsError(
            f"expected one COLVAR file for each of the {len(entries)} trajectories, or one for all; found {len(tables)}"
        )
    firsts = [next(n for n, other in enumerate(tables) if _same_file(table, other)) for table in tables]
    if len(tables) == len(entries):
        return [firsts[entries.index(part.source.entry)] for part in parts]
    return firsts * (len(parts) // len(tables))


def _same_file(first: Colvar, second: Colvar) -> bool:
    paths = Path(first.file), Path(second.file)
    are_files = all(path.is_file() for path in paths) and len(first.values) == len(second.values)
    return first is second or (are_files and paths[0].samefile(paths[1]))


def _is_own_table(run: Run, table: Colvar) -> bool:
    return run.reader is None and run.table is not None and _same_file(run.table, table)


def _sequences(parts: list[_Stretch], table: Colvar, runs: Sequence[Run]) -> list["_Sequence"]:
    """Each stretch with its own part of the table, if the table's clock starts again just as often; else all as one."""
    every_row = np.arange(len(table.values))
    pieces = [every_row] if table.times is None else stretches(table.times)
    if len(pieces) == len(parts):
        # A part of the table that no restart has cut back still has the rows of the overtaken frames.
        return [
            min(
                (_Sequence([version], table, rows, runs) for version in (part.with_overtaken(), part)),
                key=_Sequence.misfit,
            )
            for part, rows in zip(parts, pieces, strict=True)
        ]
    return [_Sequence(parts, table, every_row, runs)]


@dataclass(frozen=True)
class _Sequence:
    """Stretches that follow each other, and the `rows` of the table that cover them. A *way* is a place among those
    rows for each frame, and lies outside them for a frame that has none."""

    parts: list[_Stretch]
    table: Colvar
    rows: Ints
    runs: Sequence[Run]

    def rows_by_part(self, first_row: int | None, judge: ValueJudge | None) -> list[Ints]:
        if _is_own_table(self.parts[0].source, self.table) or not self.chosen.any():
            return [part.frames for part in self.parts]
        way = self._choose(judge) if first_row is None else self._from_row(first_row, judge)
        if not self._covers(way, self.chosen):
            raise self._no_row(way)
        return self._rows(way)

    def misfit(self) -> int:
        """How many rows are too many or too few for the frames."""
        return abs(len(self.rows) - (self.clock_ratio or self.stride) * len(self.chosen))

    @cached_property
    def chosen(self) -> Mask:
        """(frames,) which are in use."""
        return np.concatenate(
            [np.isin(part.frames, np.concatenate([run.frames for run in self._runs_of(part)])) for part in self.parts]
        )

    @cached_property
    def stamps(self) -> Floats | None:
        """The frames' times in ps, if they have any."""
        clocks = [(part.source.clock, part.frames) for part in self.parts]
        known = [clock.stamps[frames] for clock, frames in clocks if clock.in_ps and clock.stamps is not None]
        return np.concatenate(known) if len(known) == len(clocks) else None

    @cached_property
    def times(self) -> Floats | None:
        return None if self.table.times is None else self.table.times[self.rows]

    @cached_property
    def clock_ratio(self) -> int:
        """The rows to a frame that the two clocks' steps give; 0 if they give no whole number."""
        if self.stamps is None or self.times is None or not spacing(self.times):
            return 0
        ratio = spacing(self.stamps) / spacing(self.times)
        return round(ratio) if abs(ratio - round(ratio)) < 0.01 else 0

    @cached_property
    def stride(self) -> int:
        """The rows to a frame, if the rows are to cover the frames."""
        n_frames, n_rows = len(self.chosen), len(self.rows)
        fits_clocks = self.clock_ratio and abs(n_rows - self.clock_ratio * n_frames) <= self.clock_ratio
        return self.clock_ratio if fits_clocks else max(round(n_rows / n_frames), 1)

    def _choose(self, judge: ValueJudge | None) -> Ints:
        by_time, everything = self._by_time(), np.ones(len(self.chosen), bool)
        spans_all = abs(len(self.rows) - self.stride * len(self.chosen)) <= self.stride
        ways = [self._by_count(offset) for offset in (0, self.stride)] if spans_all else []
        if by_time is not None:
            ways += [np.where(by_time >= 0, by_time + shift, -1) for shift in (0, -self.stride, self.stride)]
        if (proven := self._proven([way for way in ways if self._covers(way, self.chosen)], judge)) is not None:
            return proven
        if by_time is not None and self._covers(by_time, everything if spans_all else self.chosen):
            return by_time
        if not spans_all:  # perhaps a part of the run, or every n-th frame
            every = (self._by_count(row, stride) for stride in self._strides for row in range(self._room(stride) + 1))
            ways = list(islice(every, min(_MOST_WAYS, _MOST_CELLS // len(self.chosen))))
            if (proven := self._proven(ways, judge)) is not None:
                return proven
        # Clocks that hardly meet are two clocks, which no stride would mend.
        return self._unproven(spans_all) if by_time is None or spans_all or (by_time >= 0).sum() < 2 else by_time

    def _from_row(self, first_row: int, judge: ValueJudge | None) -> Ints:
        ways = [self._by_count(first_row, stride) for stride in self._strides if self._room(stride) >= first_row]
        if (proven := self._proven(ways, judge)) is not None:
            return proven
        if self.clock_ratio and self._room(self.clock_ratio) >= 0:
            return self._by_count(first_row, self.clock_ratio)
        if abs(len(self.rows) - first_row - self.stride * len(self.chosen)) > self.stride:
            raise PcavarsError(
                f"{self.table.file} has {len(self.rows)} rows and {self.parts[0].source.name} has {len(self.chosen)} "
                "frames, and nothing shows how many rows go to a frame. Cut the file to the rows of these frames"
            )
        return self._by_count(first_row)

    @cached_property
    def _strides(self) -> list[int]:
        """The rows to a frame that are possible, first by the clocks."""
        most = min((len(self.rows) - 1) // max(len(self.chosen) - 2, 1), _LONGEST_STRIDE)
        return [stride for stride in dict.fromkeys([self.clock_ratio, *range(most, 0, -1)]) if stride]

    def _room(self, stride: int) -> int:
        """The last row at which all frames but the very last can begin."""
        return len(self.rows) - 1 - stride * (len(self.chosen) - 2)

    def _unproven(self, spans_all: bool) -> Ints:
        """What the counts and the engine allow, where neither values nor times pair the two."""
        source, n_frames, n_rows = self.parts[0].source, len(self.chosen), len(self.rows)
        in_step = spans_all and self.clock_ratio == self.stride  # the clocks differ only in where they start
        if in_step and source.clock.skips_first_step:
            return self._by_count(self.stride)
        starts_at_zero = source.clock.stamps is not None and source.clock.stamps[self.parts[0].frames[0]] == 0
        if n_rows == n_frames and (starts_at_zero or not in_step):
            if self.stamps is None and not starts_at_zero and Path(source.name).is_file():
                warn(
                    f"nothing shows which row of {self.table.file} belongs to which frame of {source.name}, so they "
                    "are paired in order. Amber and OpenMM store no frame for step 0: then delete the first row, or "
                    "give 'pcavars build' --first-row 1"
                )
            return self._by_count(0)
        if len(names := dict.fromkeys(part.source.name for part in self.parts)) > 1:
            raise PcavarsError(
                f"the {n_rows} rows of {self.table.file} do not go with the {n_frames} frames of {listing(names)}. "
                "Give one COLVAR file for each trajectory, or tell 'pcavars build' the first frame's row with "
                "--first-row"
            )
        if self.stamps is None or self.times is None:
            clocks = "there are no times to match them by"
        else:
            clocks = f"their times do not match: {_span(self.times)} against {_span(self.stamps)}"
        raise PcavarsError(
            f"{self.table.file} has {n_rows} rows and {source.name} has {n_frames} frames, and {clocks}. "
            "Print at the trajectory's stride; and start the table at the first frame's row, or tell 'pcavars build' "
            "that row, from 0, with --first-row"
        )

    def _by_count(self, offset: int, stride: int = 0) -> Ints:
        return offset + (stride or self.stride) * np.arange(len(self.chosen))

    def _by_time(self) -> Ints | None:
        stamps, times = self.stamps, self.times
        if stamps is None or times is None or len(stretches(times)) > 1 or len(stretches(stamps)) > 1:
            return None
        order = np.argsort(times, kind="stable")
        nearest = order[np.searchsorted((times[order][1:] + times[order][:-1]) / 2, stamps)]
        is_unique = (np.diff(times[order]) > 0).all()
        return np.where(np.abs(times[nearest] - stamps) <= rounding(stamps), nearest, -1) if is_unique else None

    def _covers(self, way: Ints, frames: Mask) -> bool:
        """Whether these frames have rows, but perhaps for the first and the last of all."""
        has_row = (way >= 0) & (way < len(self.rows))
        return bool((has_row | ~frames)[1:-1].all() and (has_row & frames).any())

    def _proven(self, ways: list[Ints], judge: ValueJudge | None) -> Ints | None:
        distinct = list({way[1:-1].tobytes(): way for way in reversed(ways)}.values())[::-1]
        if judge is None or len(distinct) < 2:
            return None
        entries = [
            (n, run) for n, part in enumerate(self.parts) for run in self._runs_of(part) if run.frames[0] in part.frames
        ]
        n, run = max(entries, key=lambda entry: len(entry[1]))
        places = np.searchsorted(self.parts[n].frames, run.frames)
        best = judge.best_way(run, self.table, [self._rows(way)[n][places] for way in distinct])
        return None if best is None else distinct[best]

    def _runs_of(self, part: _Stretch) -> list[Run]:
        return [run for run in self.runs if run.entry == part.source.entry]

    def _rows(self, way: Ints) -> list[Ints]:
        rows = np.where((way >= 0) & (way < len(self.rows)), self.rows[np.clip(way, 0, len(self.rows) - 1)], -1)
        return np.split(rows, np.cumsum([len(part.frames) for part in self.parts])[:-1])

    def _no_row(self, way: Ints) -> PcavarsError:
        lacking = np.flatnonzero(self.chosen & ((way < 0) | (way >= len(self.rows))))
        place = lacking[min(int(lacking[0] == 0), len(lacking) - 1)]
        part, frame = [(part, frame) for part in self.parts for frame in part.frames][place]
        when = "" if self.stamps is None else f"at {self.stamps[place]:g} ps, the time of "
        return PcavarsError(
            f"{self.table.file} has no row {when or 'for '}frame {frame} of {part.source.name}. Print the bias at a "
            "stride that divides the trajectory's, or leave out the frames without a row by --start, --stop or --step"
        )


def _span(times: Floats) -> str:
    return f"{times[0]:g} to {times[-1]:g} ps"
