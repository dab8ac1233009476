"""Finding the files that continue each other by their times, and checking each seam by the structures."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from pcavars.io.timeline import LONGEST_PAUSE, rounding, spacing
from pcavars.io.trajectory.runs import Run
from pcavars.io.trajectory.seams import BROKEN, EDGE, SMOOTH, Sample, Seam, judge_seam, some_steps
from pcavars.support.aliases import Floats
from pcavars.support.errors import listing, number_of, warn

_SAME_INTERVAL = 0.01
_MOST_RIVALS = 4  # the nearest runs, from which a file may go on
_CLEARLY_BETTER = 1.25  # the ratio of two jumps


class _Timed(NamedTuple):
    """A file's run with the times of its first and last frame, the `interval` between frames, and their `slack`."""

    run: Run
    start: float
    end: float
    interval: float
    slack: float

    def count_before(self, later: "_Timed") -> int:
        """Return how many of the frames come before the first of a `later` file."""
        return int(np.searchsorted(_stamps(self.run), later.start - later.slack))

    def reaches(self, later: "_Timed") -> bool:
        """Tell whether no frame is missing between the last of these and the first of a `later` file."""
        return later.start - self.end <= LONGEST_PAUSE * self.interval + later.slack

    def has_stride_of(self, other: "_Timed") -> bool:
        """Tell whether the frames of both lie equally far apart, as far as their rounded times show."""
        return abs(self.interval - other.interval) <= _SAME_INTERVAL * self.interval + self.slack + other.slack


class _Link(NamedTuple):
    """A way to go on: the number of a chain, that of a file among those which start together, and their seam."""

    chain: int
    file: int
    seam: Seam


def chains_by_time(runs: Sequence[Run], may_drop: bool) -> list[list[Run]]:
    """Sort the runs of some files into chains, in each of which a file continues the one before it.

    The runs have one kind of clock, with stamps. Each comes back without the frames that the next one repeats; files
    that repeat any are chained only if `may_drop`. Warn of doubtful seams, of overlaps, and of what breaks a chain.
    """
    files = _with_times(runs)
    if not files:
        return [[run] for run in runs]
    chainer = _Chainer(files, may_drop)
    for _, together in groupby(files, lambda file: (file.start, len(file.run) > 1)):
        chainer.add(list(together))
    chainer.warn()
    return [[file.run for file in chain] for chain in chainer.chains]


class _Chainer:
    """Builds chains from `files`, which it is given in the order of their first times."""

    def __init__(self, files: list[_Timed], may_drop: bool) -> None:
        self.files = files
        self.may_drop = may_drop
        self.chains: list[list[_Timed]] = []
        self.open_chains: list[list[_Timed]] = []  # those which a later file may still continue
        self.other_steps: Floats | None = None
        self.overlaps: list[str] = []
        self.doubtful: list[str] = []
        self.undecided: dict[int, str] = {}  # names of files, by their entries

    def add(self, files: list[_Timed]) -> None:
        """Append each of some files that start at one time to the chain that it continues, or begin a chain with it."""
        self.open_chains = [chain for chain in self.open_chains if chain[-1].reaches(files[0])]
        links = self._possible_links(files)
        chosen = {link.file: link for link in _unrivalled(links)}
        continued = {link.chain for link in chosen.values()}
        for link in links:
            if link.file not in chosen and link.chain not in continued:
                self.undecided[files[link.file].run.entry] = files[link.file].run.name
        for number, file in enumerate(files):
            if number in chosen:
                self._append(self.open_chains[chosen[number].chain], file, chosen[number].seam)
            else:
                self.chains.append([file])
                self.open_chains.append(self.chains[-1])

    def warn(self) -> None:
        """Warn of the frames that were dropped, and of each kind of doubt, once for all files."""
        if self.overlaps:
            warn(f"{listing(self.overlaps, 3)}; --keep-repeats keeps them")
        if self.doubtful:
            warn(
                f"joined as parts of one run, since their times follow on: {listing(self.doubtful, 3)}. But the step "
                "between the files is larger than any near it. If they are independent runs, pass --separate"
            )
        if self.undecided:
            warn_of_rivals(list(self.undecided.values()))
        _warn_of_breaks(self.chains, set(self.undecided), self.may_drop)

    def _possible_links(self, files: list[_Timed]) -> list[_Link]:
        """List the ways in which these files, which start at one time, can continue the open chains."""
        ends = {}
        for number, chain in enumerate(self.open_chains):
            last = chain[-1]
            n_kept = last.count_before(files[0])
            is_earlier = n_kept > 0 or (len(last.run) == 1 and len(files[0].run) > 1)
            if is_earlier and (self.may_drop or n_kept == len(last.run)):
                ends[number] = n_kept
        if not ends:
            return []
        if self.other_steps is None:
            self.other_steps = some_steps([file.run for file in self.files])
        numbers = np.array(list(ends))
        meeting_frames = self._meeting_frames(ends) if len(ends) > _MOST_RIVALS else None
        links = []
        for file_number, file in enumerate(files):
            head = Sample.of(file.run, file.run.frames[:EDGE])
            nearest = numbers
            if meeting_frames is not None:
                nearest = numbers[np.argsort(head.distances(meeting_frames))[:_MOST_RIVALS]]
            for number in nearest.tolist():
                last = self.open_chains[number][-1]
                if len(last.run) == 1 or len(file.run) == 1 or last.has_stride_of(file):
                    links.append(_Link(number, file_number, judge_seam(last.run, ends[number], head, self.other_steps)))
        return [link for link in links if link.seam.jump <= BROKEN]

    def _meeting_frames(self, ends: dict[int, int]) -> Floats:
        """Read of some open chains the frame at which a later file would begin, or else the last.

        `ends` gives by the number of each chain how many frames of its last file would stay.
        """
        values = []
        for number, n_kept in ends.items():
            run = self.open_chains[number][-1].run
            values.append(Sample.of(run, run.frames[[min(n_kept, len(run) - 1)]]).values[0])
        return np.array(values)

    def _append(self, chain: list[_Timed], file: _Timed, seam: Seam) -> None:
        """Append a file to a chain, cut the file before it at their seam, and note what the user should know."""
        last = chain[-1].run
        n_dropped = len(last) - seam.n_kept
        dropped = number_of(n_dropped, "frame")
        if n_dropped > 1 and file.end < chain[-1].end - file.slack:
            self.overlaps.append(
                f"{last.name}: dropped its last {dropped}, since {file.run.name} starts again before them, though it "
                "ends earlier. If that file is only an excerpt, leave it out"
            )
        elif n_dropped > 1:
            self.overlaps.append(f"{last.name}: dropped its last {dropped}, whose times {file.run.name} repeats")
        if seam.jump > SMOOTH:
            self.doubtful.append(f"{last.name} and {file.run.name}")
        if len(file.run) == 1:
            file = file._replace(interval=chain[-1].interval)
        chain[-1] = chain[-1]._replace(run=replace(last, frames=last.frames[: seam.n_kept]))
        chain.append(file)


def warn_of_rivals(names: Sequence[str]) -> None:
    """Warn that the files with these names were not joined, since their frames allow several ways to do it."""
    warn(
        f"{listing(names)}: taken as separate runs, since the frames do not show which file continues which. Leave "
        "out any part that a restart has replaced; or pass --separate if these are independent runs"
    )


def _unrivalled(links: list[_Link]) -> list[_Link]:
    """Return the links that are clearly better than any other of the same chain, and any other of the same file."""
    by_chain: dict[int, list[_Link]] = {}
    by_file: dict[int, list[_Link]] = {}
    for link in links:
        by_chain.setdefault(link.chain, []).append(link)
        by_file.setdefault(link.file, []).append(link)
    chosen = []
    for link in links:
        rivals = [other for other in by_chain[link.chain] + by_file[link.file] if other is not link]
        if all(_CLEARLY_BETTER * link.seam.jump < rival.seam.jump for rival in rivals):
            chosen.append(link)
    return chosen


def _stamps(run: Run) -> Floats:
    """Return the times (T,) that a run's file gives its frames."""
    stamps = run.clock.stamps
    assert stamps is not None
    return stamps[run.frames]


def _with_times(runs: Sequence[Run]) -> list[_Timed]:
    """Return the runs with their times, in the order of their starts; or none if nothing shows their frames' interval.

    A file of one frame takes the others' interval. If all have one frame, three or more at even times show it.
    """
    times = [_stamps(run) for run in runs]
    intervals = [spacing(stamps) for stamps in times]
    if any(intervals):
        usual_interval = float(np.median([interval for interval in intervals if interval]))
    else:
        starts = np.unique([stamps[0] for stamps in times])
        usual_interval = spacing(starts)
        if len(starts) < 3 or np.diff(starts).min() < usual_interval / LONGEST_PAUSE:
            return []
    files = []
    for run, stamps, own_interval in zip(runs, times, intervals, strict=True):
        interval = own_interval or usual_interval
        slack = min(rounding(stamps), interval / 4)
        files.append(_Timed(run, float(stamps[0]), float(stamps[-1]), interval, slack))
    files.sort(key=lambda file: file.start)
    for number in range(1, len(files)):  # times that differ only by their rounding are one
        if files[number].start - files[number - 1].start <= files[number].slack:
            files[number] = files[number]._replace(start=files[number - 1].start)
    return sorted(files, key=lambda file: (file.start, len(file.run) > 1))


def _warn_of_breaks(chains: list[list[_Timed]], named_entries: set[int], may_drop: bool) -> None:
    """Warn of the chains that begin where or after another has ended, and say why they do not continue it.

    Chains that begin with one of the `named_entries` have had their warning. Unless `may_drop`, a repeated time is
    reason enough.
    """
    lasts = sorted((chain[-1] for chain in chains), key=lambda file: file.end)
    ends = np.array([file.end for file in lasts])
    reasons = []
    for chain in chains:
        first = chain[0]
        place = int(np.searchsorted(ends, first.start + first.slack, side="right")) - 1
        if place < 0 or first.run.entry in named_entries:
            continue
        last = lasts[place]
        repeats_time = first.start - last.end <= first.slack
        if last.start < first.start and (may_drop or not repeats_time):
            reasons.append(_why_apart(last, first))
    if reasons:
        warn(f"{listing(reasons, 3)}. So these are taken as separate runs. If that is right, --separate silences this")


def _why_apart(earlier: _Timed, later: _Timed) -> str:
    """Say why a file that begins after another has ended does not continue it."""
    unit = " ps" if earlier.run.clock.in_ps else ""
    if not earlier.reaches(later):
        return (
            f"a part seems to be missing between {earlier.run.name}, which ends at {earlier.end:.10g}{unit}, and "
            f"{later.run.name}, which begins at {later.start:.10g}{unit}"
        )
    following = f"the times of {later.run.name} follow those of {earlier.run.name}"
    if not earlier.has_stride_of(later):
        return f"{following}, but its frames lie {later.interval:g}{unit} apart and not {earlier.interval:g}{unit}"
    return f"{following}, but its first frame is far from the last one there"
