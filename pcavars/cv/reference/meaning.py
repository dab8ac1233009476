"""What the frames of a reference file mean: to their author, to PLUMED 2.9, and to PLUMED 2.10 and later."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcavars.cv.reference.versions import NEW, OLD
from pcavars.cv.spaces.arguments import Arguments
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.cv.spaces.projector import Projector
from pcavars.geometry.superpose import centred, superposed
from pcavars.io.atoms import Selection
from pcavars.io.formats.structures.reference_pdb import Frame, Quirk
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing, number_of

WHOLE_MOLECULES_REMARK = "Use with NOPBC, after the WHOLEMOLECULES line of plumed.dat"
STRUCTURE_TYPES = ("OPTIMAL", "SIMPLE", "EUCLIDEAN")
_ALTERNATIVES = {
    "DRMSD": "List the distances as arguments with TYPE=EUCLIDEAN; 'pcavars build --distances' writes that",
    "MAHALANOBIS": "Use TYPE=EUCLIDEAN, and multiply each direction by the metric",
    "NORM-EUCLIDEAN": "Use TYPE=EUCLIDEAN, and multiply each direction's entries by their weights",
    "MULTI": "PLUMED 2.10 dropped the MULTI types. Use one TYPE=OPTIMAL file for each domain and add them with COMBINE",
}


class RefusalError(PcavarsError):
    """A file that has no meaning for PCAVARS. `effects` overrides "refused" for a version that reads on."""

    def __init__(self, file: str, line: int, problem: str, cure: str, effects: dict[str, str] | None = None) -> None:
        super().__init__(f"{file}, line {line}: {problem}. {cure}" if line else f"{file}: {problem}. {cure}")
        self.line, self.problem, self.cure, self.effects = line, problem, cure, effects or {}


def plain_type(name: str) -> str:
    return name.upper().removesuffix("-FAST")


def gromacs_structures(frames: Sequence[Frame], average: Frame | None = None) -> int:
    """How many leading frames are the fit target and the mean of an eigenvec.trr, and not vectors.

    gmx trjconv titles them t= -1 and t= 0. Without titles they show by their likeness to the `average`.
    """
    times = [re.search(r"\bt=\s*(-?\d+\.\d+)", " ".join(frame.headers)) for frame in frames[:3]]
    stamps = [float(time[1]) for time in times if time]
    if len(stamps) == 3 and stamps[:2] == [-1, 0]:
        return 2
    count = 0
    for frame in frames[: min(2, len(frames) - 1)] if average is not None else ():
        assert average is not None
        even = normalised(np.ones(len(frame.atoms)))
        target = centred(average.positions, even)
        if np.linalg.norm(superposed(frame.positions, target, even) - target) > 0.5 * np.linalg.norm(target):
            break
        count += 1
    return count


def normalised(weights: Floats) -> Floats:
    """Weights that sum to one; all zero means uniform."""
    return weights / weights.sum() if weights.any() else np.full(len(weights), 1 / max(len(weights), 1))


@dataclass(frozen=True, eq=False)
class Meaning:
    """Frames, and the action line's options. `version` is None for the author's meaning."""

    frames: tuple[Frame, ...]
    quirks: tuple[Quirk, ...]
    name: str
    asked_type: str | None
    pbc: bool
    asked_arguments: tuple[str, ...]
    version: str | None

    @property
    def first(self) -> Frame:
        return self.frames[0]

    @property
    def has_atoms(self) -> bool:
        return len(self.first.atoms) > 0

    @property
    def type(self) -> str:
        """OPTIMAL or SIMPLE for the atoms; EUCLIDEAN where there are none."""
        if not self.has_atoms:
            return "EUCLIDEAN"
        return "SIMPLE" if plain_type(self.asked_type or self.first.type) == "SIMPLE" else "OPTIMAL"

    @property
    def lacks_last_end(self) -> bool:
        return any(quirk.kind == "no-last-end" for quirk in self.quirks)

    @property
    def later(self) -> tuple[Frame, ...]:
        """The frames that give a vector."""
        return self.frames[1:-1] if self.version and self.lacks_last_end else self.frames[1:]

    @property
    def asks_for_whole_molecules(self) -> bool:
        return WHOLE_MOLECULES_REMARK in self.first.remarks

    @cached_property
    def argument_keys(self) -> tuple[str, ...]:
        return self.asked_arguments or self.first.listed or (() if self.has_atoms else tuple(self.first.values))

    @property
    def unlisted_values(self) -> list[str]:
        """Names that could be arguments beside the atoms, if the action line said so."""
        keys = [] if self.argument_keys else self.first.values
        return [key for key in keys if all(key in frame.values for frame in self.frames)]

    @cached_property
    def argument_names(self) -> tuple[str, ...]:
        """One name a number: a vector d is printed by PLUMED as d.1, d.2, ..."""
        sizes = {key: len(self.first.values[key]) for key in self.argument_keys}
        return tuple(key if size == 1 else f"{key}.{n + 1}" for key, size in sizes.items() for n in range(size))

    @property
    def has_vector_argument(self) -> bool:
        return len(self.argument_names) > len(self.argument_keys)

    def argument_values(self, frame: Frame) -> Floats:
        return np.array([value for key in self.argument_keys for value in frame.values[key]], dtype=float)

    def is_end_point(self, frame: Frame) -> bool:
        if frame.type:
            return frame.type != "DIRECTION"
        return not self.has_atoms and any(other.listed for other in self.frames)

    def order(self, frame: Frame) -> Ints:
        """The rows of a later frame that hold the first frame's atoms."""
        rows = np.argsort(frame.atoms["index"])
        return rows[np.searchsorted(frame.atoms["index"], self.first.atoms["index"], sorter=rows)]

    def space(self, frame: Frame, fit_type: str) -> Coordinates:
        """The space in which PCAVARS would measure from this frame."""
        count = len(frame.atoms)
        walk = np.arange(count if self.pbc else 0)
        weights = frame.occupancy if frame.occupancy.any() else np.ones(count)
        selection, everything = Selection(frame.atoms), np.ones(count, bool)
        return Coordinates(
            selection, everything, "simple" if fit_type == "SIMPLE" else "optimal", weights, frame.positions, walk
        )

    def vector(self, frame: Frame) -> tuple[Floats, Floats]:
        """A later frame's direction, not normalised: its atoms' part (N, 3) in nm, and its arguments' part (m,)."""
        values = self.argument_values(frame)
        if self.version == NEW:  # takes the numbers as they stand, whatever the frame's type or order
            return frame.positions, values
        positions = frame.positions[self.order(frame)]
        if not self.is_end_point(frame):
            return positions, values
        values = values - self.argument_values(self.first)
        if not self.has_atoms:
            return positions, -values if self.version == OLD else values
        if self.version == OLD:  # fits the reference onto the end point, and weights the difference
            end = self.space(frame, plain_type(frame.type))
            return normalised(frame.beta)[:, None] * (end.fitted(self.first.positions) - end.centred_target), -values
        start = self.space(self.first, self.type)
        return start.fitted(positions) - start.centred_target, values

    def directions(self) -> Floats:
        """Unit vectors (k, 3N + m)."""
        rows = np.array([np.concatenate([part.ravel() for part in self.vector(frame)]) for frame in self.later])
        lengths = np.linalg.norm(rows, axis=1)
        for frame, length in zip(self.later, lengths, strict=True):
            if length <= (1e-12 if self.is_end_point(frame) else 0):
                problem = "this frame's direction is zero, so its projection is NaN"
                cure = "Remove the frame, or scale the vector up before writing it so that rounding keeps it"
                raise RefusalError(self.name, frame.place.start, problem, cure, {OLD: "misread"})
        return rows / lengths[:, None]

    def projector(self) -> Projector:
        directions, centre = self.directions(), self.argument_values(self.first)
        atomic = self.space(self.first, self.type) if self.has_atoms else None
        arguments = None
        if len(centre):
            arguments = Arguments(self.argument_names, np.zeros(len(centre)), centre, may_wrap=self.version != OLD)
        origin = np.concatenate([atomic.centred_target.ravel() if atomic else [], centre])
        metric = np.concatenate([np.repeat(normalised(self.first.beta), 3), np.ones(len(centre))])
        if self.version == OLD and atomic:  # 2.9 counts the arguments in a direction's length, and nowhere else
            arguments = None
            origin, metric, directions = (array[..., : atomic.size] for array in (origin, metric, directions))
        coefficients = directions if self.type == "SIMPLE" else directions * metric
        labels = tuple(f"eig-{n + 1}" for n in range(len(directions)))
        return Projector(atomic, arguments, origin, coefficients, metric, np.eye(len(directions)), labels)

    def validate(self) -> None:
        """Raise a RefusalError unless the frames describe a variable."""
        if not self.frames:
            raise PcavarsError("expected a reference frame and one or more directions, found no frame")
        for frame in self.frames:
            self._validate_type(frame.type, frame.place.type, frame is self.first)
        self._validate_type(self.asked_type or "", 0, True)
        if self.has_atoms and plain_type(self.asked_type or "") == "EUCLIDEAN":
            raise RefusalError(
                self.name, 0, "TYPE=EUCLIDEAN is for arguments, and this file has atoms", "Use OPTIMAL or SIMPLE"
            )
        for frame in self.frames:
            self._validate_atoms(frame)
            self._validate_arguments(frame)
        if not self.has_atoms and not self.argument_keys:
            raise RefusalError(
                self.name, self.first.place.start, "the first frame has no atoms and no arguments", "Remove it"
            )
        if len(self.frames) < 2:
            cure = "Add a frame with 'REMARK TYPE=DIRECTION' after END, or use 'pcavars direction' on two structures"
            raise RefusalError(
                self.name, self.first.place.start, "expected a reference and a direction, found one frame", cure
            )
        if (self.first.occupancy < 0).any() or (self.first.beta < 0).any():
            row = np.argmax((self.first.occupancy < 0) | (self.first.beta < 0))
            effects = dict.fromkeys((OLD, NEW), "misread")
            raise RefusalError(
                self.name, self.first.line(row), "a weight is negative", "Set occupancy and beta to 1.00", effects
            )

    def _validate_type(self, name: str, line: int, is_first: bool) -> None:
        kind = plain_type(name)
        if kind in ("", *STRUCTURE_TYPES) or (kind == "DIRECTION" and not is_first):
            return
        if kind == "DIRECTION":
            cure = "Put the reference structure first"
        else:
            known = (cure for key, cure in reversed(_ALTERNATIVES.items()) if key in kind)
            cure = next(known, "Use OPTIMAL, SIMPLE or EUCLIDEAN, and DIRECTION for the later frames")
        effects = {NEW: "misread"} if line and not is_first else {}
        effects |= {OLD: ""} if kind in ("MULTI-OPTIMAL", "MULTI-SIMPLE") else {}
        raise RefusalError(self.name, line, f"TYPE={name[:40]} does not work with PCAVARS here", cure, effects)

    def _validate_atoms(self, frame: Frame) -> None:
        ours, theirs = frame.atoms["index"], self.first.atoms["index"]
        if len(ours) != len(theirs):
            problem = f"this frame has {len(ours)} atoms, but the first has {len(theirs)}"
            raise RefusalError(
                self.name, frame.place.start, problem, "Give every frame the same atoms, and end each with END"
            )
        if frame.atoms is self.first.atoms and frame is not self.first:
            return
        order = np.argsort(ours, kind="stable")
        for row in order[1:][np.diff(ours[order]) == 0]:
            cure = "Is an END missing? Serials from 100000 on need hybrid-36, and must not start again"
            effects = dict.fromkeys((OLD, NEW), "misread")
            raise RefusalError(
                self.name, frame.line(row), f"serial {ours[row] + 1} stands twice in one frame", cure, effects
            )
        if (ours[order] != np.sort(theirs)).any():
            row = np.argmax(~np.isin(ours, theirs))
            problem = f"serial {ours[row] + 1} is not in the first frame"
            raise RefusalError(
                self.name, frame.line(row), problem, "Give every frame the same serials", {NEW: "misread"}
            )

    def _validate_arguments(self, frame: Frame) -> None:
        for key in self.argument_keys:
            expected, found = len(self.first.values.get(key, (0,))), len(frame.values.get(key, ()))
            if expected != found:
                problem = f"expected {number_of(expected, 'value')} for the argument {key} in this frame, found {found}"
                raise RefusalError(self.name, frame.place.start, problem, f"Write 'REMARK {key}=...' in every frame")
        if len(set(self.argument_keys)) < len(self.argument_keys):
            raise RefusalError(
                self.name, frame.place.start, f"ARG= repeats a name: {listing(self.argument_keys)}", "List each once"
            )
        for quirk in self.quirks if frame is self.first else ():
            if quirk.kind == "repeated-value" and quirk.text in self.argument_keys:
                problem, effects = f"{quirk.text} has two values in one frame", dict.fromkeys((OLD, NEW), "misread")
                raise RefusalError(self.name, quirk.line, problem, "Is an END missing?", effects)
