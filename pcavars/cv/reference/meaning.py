"""What the frames of a reference file mean: to their author, to PLUMED 2.9, and to PLUMED 2.10 and later."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcavars.cv.reference.versions import MISREAD, NEW, OLD
from pcavars.cv.spaces.arguments import Arguments
from pcavars.cv.spaces.coordinates import Coordinates, Fit
from pcavars.cv.spaces.projector import Projector
from pcavars.geometry.superpose import centred, superposed
from pcavars.io.atoms import Selection
from pcavars.io.formats.structures.reference_pdb import Frame, Quirk
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError

WHOLE_MOLECULES_REMARK = "Use with NOPBC, after the WHOLEMOLECULES line of plumed.dat"
_GROMACS_TIME = re.compile(r"\bt=\s*(-?\d+\.\d+)")
_LIKE_A_STRUCTURE = 0.5  # a frame is no vector if its RMSD from the average is at most this share of that one's size
_SAME_POINT = 1e-12  # an end point this close to the reference differs from it by the rounding of the fit


class RefusalError(PcavarsError):
    """Raised for a reference file that has no meaning for PCAVARS.

    Attributes:
        line: The line of the file, from 1; or 0 if the fault is in no line of it.
        problem: What is wrong.
        cure: What to do about it.
        effects: The effect on each family of PLUMED versions that does not refuse the file; "" if it reads it well.
    """

    def __init__(self, file: str, line: int, problem: str, cure: str, effects: dict[str, str] | None = None) -> None:
        place = f"{file}, line {line}" if line else file
        super().__init__(f"{place}: {problem}. {cure}")
        self.line = line
        self.problem = problem
        self.cure = cure
        self.effects = effects or {}


def plain_type(name: str) -> str:
    """Give a value of TYPE= in capitals and without the suffix "-FAST"."""
    return name.upper().removesuffix("-FAST")


def normalised(weights: Floats) -> Floats:
    """Scale weights to a sum of one. Weights that are all zero count as uniform."""
    if weights.any():
        return weights / weights.sum()
    return np.full(len(weights), 1 / max(len(weights), 1))


def count_gromacs_structures(frames: Sequence[Frame], average: Frame | None = None) -> int:
    """Count the leading frames, at most two, that are the fit target and the mean of an eigenvec.trr, not vectors.

    gmx trjconv titles them t= -1 and t= 0. Without titles they show by their likeness to the `average` structure.
    """
    matches = [_GROMACS_TIME.search(" ".join(frame.headers)) for frame in frames[:3]]
    times = [float(match[1]) for match in matches if match]
    if len(times) == 3 and times[:2] == [-1, 0]:
        return 2
    if average is None:
        return 0
    count = 0
    for frame in frames[:-1][:2]:  # the last frame is a vector in any case
        if _is_unlike(frame, average):
            break
        count += 1
    return count


def _is_unlike(frame: Frame, structure: Frame) -> bool:
    """Tell whether a frame, superposed on a structure of its atoms, lies too far off to be a conformation of it."""
    shares = normalised(np.ones(len(frame.atoms)))
    target = centred(structure.positions, shares)
    deviation = np.linalg.norm(superposed(frame.positions, target, shares) - target)
    return bool(deviation > _LIKE_A_STRUCTURE * np.linalg.norm(target))


@dataclass(frozen=True, eq=False)
class Meaning:
    """The frames of a PCAVARS reference file, as its author meant them or as one PLUMED version reads them.

    The first frame is the reference. Each later one gives a vector, as a direction or as an end point.

    Attributes:
        frames: The file's frames.
        quirks: The oddities of its form, which we read past.
        name: The file's name, for messages.
        asked_type: TYPE= of the action line, if it has one.
        pbc: False if the action line has NOPBC.
        asked_arguments: ARG= of the action line, if it has one.
        version: The family of PLUMED versions, OLD or NEW, whose reading this is; None for what the author meant.
    """

    frames: tuple[Frame, ...]
    quirks: tuple[Quirk, ...]
    name: str
    asked_type: str | None
    pbc: bool
    asked_arguments: tuple[str, ...]
    version: str | None

    @property
    def first(self) -> Frame:
        """The first frame: the reference, from which projections are measured."""
        return self.frames[0]

    @property
    def later(self) -> tuple[Frame, ...]:
        """The frames that give a vector: all after the first, but PLUMED drops a last one that lacks its END."""
        if self.version and self.lacks_last_end:
            return self.frames[1:-1]
        return self.frames[1:]

    @property
    def has_atoms(self) -> bool:
        """Whether the reference has atoms, and not only arguments."""
        return len(self.first.atoms) > 0

    @property
    def type(self) -> str:
        """The TYPE= that applies: OPTIMAL or SIMPLE for the atoms, and EUCLIDEAN where there are none."""
        if not self.has_atoms:
            return "EUCLIDEAN"
        if plain_type(self.asked_type or self.first.type) == "SIMPLE":
            return "SIMPLE"
        return "OPTIMAL"

    @property
    def lacks_last_end(self) -> bool:
        """Whether the last frame lacks its END, or the newline after that."""
        return any(quirk.kind == "no-last-end" for quirk in self.quirks)

    @property
    def asks_for_whole_molecules(self) -> bool:
        """Whether the file has our remark that its input must make the molecules whole first."""
        return WHOLE_MOLECULES_REMARK in self.first.remarks

    @cached_property
    def argument_keys(self) -> tuple[str, ...]:
        """The labels of the arguments: those that ARG= lists on the action line, or else in the first frame.

        If neither does and the file has no atoms, they are all names that have values in the first frame.
        """
        if self.asked_arguments:
            return self.asked_arguments
        if self.first.listed or self.has_atoms:
            return self.first.listed
        return tuple(self.first.values)

    @cached_property
    def argument_names(self) -> tuple[str, ...]:
        """A name for each number among the arguments. PLUMED prints a vector d as d.1, d.2, ..."""
        names = []
        for key in dict.fromkeys(self.argument_keys):
            size = len(self.first.values[key])
            if size == 1:
                names.append(key)
            else:
                names += [f"{key}.{n + 1}" for n in range(size)]
        return tuple(names)

    @property
    def has_vector_argument(self) -> bool:
        """Whether any argument has several elements."""
        return len(self.argument_names) > len(self.argument_keys)

    @property
    def unlisted_values(self) -> list[str]:
        """The names that have values in every frame, and would be arguments beside the atoms if ARG= listed them."""
        if self.argument_keys:
            return []
        return [key for key in self.first.values if self._is_in_every_frame(key)]

    def _is_in_every_frame(self, key: str) -> bool:
        """Tell whether every frame's remarks give a value for this name."""
        return all(key in frame.values for frame in self.frames)

    def argument_values(self, frame: Frame) -> Floats:
        """Give a frame's values (m,) of the arguments, in the order of `argument_names`."""
        return np.array([value for key in self.argument_keys for value in frame.values[key]], dtype=float)

    def is_end_point(self, frame: Frame) -> bool:
        """Tell whether a later frame holds a point that the vector leads to, and not the vector's direction itself.

        A frame without TYPE= is an end point only in a file of arguments alone that has a REMARK ARG=.
        """
        if frame.type:
            return frame.type != "DIRECTION"
        return not self.has_atoms and any(other.listed for other in self.frames)

    def atom_order(self, frame: Frame) -> Ints:
        """Give the rows of a later frame that hold the first frame's atoms, in the first frame's order."""
        rows = np.argsort(frame.atoms["index"])
        return rows[np.searchsorted(frame.atoms["index"], self.first.atoms["index"], sorter=rows)]

    def space(self, frame: Frame, fit_type: str) -> Coordinates:
        """Build the space in which PCAVARS measures from this frame, with `fit_type` "SIMPLE" or "OPTIMAL"."""
        n_atoms = len(frame.atoms)
        fit: Fit = "simple" if fit_type == "SIMPLE" else "optimal"
        weights = frame.occupancy if frame.occupancy.any() else np.ones(n_atoms)
        walk = np.arange(n_atoms if self.pbc else 0)
        return Coordinates(Selection(frame.atoms), np.ones(n_atoms, bool), fit, weights, frame.positions, walk)

    def vector(self, frame: Frame) -> tuple[Floats, Floats]:
        """Give a later frame's vector, not normalised: its atoms' part (N, 3) in nm, and its arguments' part (m,)."""
        values = self.argument_values(frame)
        if self.version == NEW:  # takes the numbers as they stand, whatever the frame's type or order
            return frame.positions, values
        positions = frame.positions[self.atom_order(frame)]
        if not self.is_end_point(frame):
            return positions, values
        differences = values - self.argument_values(self.first)
        if self.version == OLD:
            return self._from_end_point_to_reference(frame), -differences
        if not self.has_atoms:
            return positions, differences
        reference = self.space(self.first, self.type)
        return reference.fitted(positions) - reference.centred_target, differences

    def _from_end_point_to_reference(self, end_point: Frame) -> Floats:
        """Give the atoms' vector (N, 3) as PLUMED 2.9 takes it from an end point.

        That is the reference fitted onto the end point, less the end point, weighted by the end point's beta.
        """
        if not self.has_atoms:
            return end_point.positions
        space = self.space(end_point, plain_type(end_point.type))
        difference = space.fitted(self.first.positions) - space.centred_target
        return normalised(end_point.beta)[:, None] * difference

    def directions(self) -> Floats:
        """Give the later frames' vectors as unit vectors (k, 3 N + m), and raise a RefusalError if one is zero."""
        rows = []
        for frame in self.later:
            of_atoms, of_arguments = self.vector(frame)
            rows.append(np.concatenate([of_atoms.ravel(), of_arguments]))
        vectors = np.array(rows)
        lengths = np.linalg.norm(vectors, axis=1)
        for frame, length in zip(self.later, lengths, strict=True):
            if length == 0 or (length <= _SAME_POINT and self.is_end_point(frame)):
                problem = "this frame's direction is zero, so its projection is NaN"
                cure = "Remove the frame, or scale the vector up before writing it so that rounding keeps it"
                raise RefusalError(self.name, frame.place.start, problem, cure, {OLD: MISREAD})
        return vectors / lengths[:, None]

    def projector(self) -> Projector:
        """Build the calculation that gives PCAVARS's eig-1, eig-2, ... and its residual, in PLUMED's own scaling."""
        directions = self.directions()
        centre = self.argument_values(self.first)
        origin = centre
        metric = np.concatenate([np.repeat(normalised(self.first.beta), 3), np.ones(len(centre))])
        arguments = None
        if len(centre):
            arguments = Arguments(self.argument_names, np.zeros(len(centre)), centre, may_wrap=self.version != OLD)
        atomic = None
        if self.has_atoms:
            atomic = self.space(self.first, self.type)
            origin = np.concatenate([atomic.centred_target.ravel(), centre])
            if self.version == OLD:  # beside atoms, 2.9 counts the arguments in a direction's length, and nowhere else
                arguments = None
                origin = origin[: atomic.size]
                metric = metric[: atomic.size]
                directions = directions[:, : atomic.size]
        coefficients = directions if self.type == "SIMPLE" else directions * metric
        labels = tuple(f"eig-{n + 1}" for n in range(len(directions)))
        return Projector(atomic, arguments, origin, coefficients, metric, np.eye(len(directions)), labels)
