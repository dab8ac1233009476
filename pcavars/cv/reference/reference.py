"""The Reference: a PCAVARS file, and what PLUMED computes from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from pcavars.cv.model.variable import LinearCV
from pcavars.cv.reference.compatibility import compatibility
from pcavars.cv.reference.meaning import Meaning
from pcavars.cv.reference.repair import repair
from pcavars.cv.reference.validation import validate
from pcavars.cv.reference.versions import MISREAD, REFUSED, VERSION_NAMES, version_family
from pcavars.cv.spaces.projector import Projector
from pcavars.io.formats.structures.biopandas_frames import frame_from_pandas, frame_to_pandas
from pcavars.io.formats.structures.reference_pdb import Frame, Quirk, format_frames, read_frames
from pcavars.support.aliases import PathLike
from pcavars.support.callers import names_arguments
from pcavars.support.display import Displayed, TextTable
from pcavars.support.errors import PcavarsError, listing, number_of, warn
from pcavars.support.output import write_files


@dataclass(frozen=True, eq=False, repr=False)
class Reference(LinearCV, Displayed):
    """A reference file of PLUMED's PCAVARS, with the options of its action line. Get one from `read`.

    `project` gives eig-1, eig-2, ... and the residual, in PLUMED's own scaling.

    Attributes:
        frames: The file's frames. Each has `atoms`, `positions` (N, 3) in nm, `occupancy`, `beta`, `type`, `values` and
            `remarks`.
        type: As TYPE= on the action line; by default that of the first frame, and otherwise OPTIMAL.
        pbc: False stands for NOPBC.
        plumed_version: "2.9" or "2.10" gives the numbers of that version, and None what the file's author meant.
        arguments: As ARG= on the action line. It is needed only where a file with atoms does not list its arguments.
        name: What messages call it, which is its file's name.
    """

    frames: tuple[Frame, ...]
    type: str | None = None
    pbc: bool = True
    plumed_version: str | None = None
    arguments: tuple[str, ...] = ()
    name: str = "the reference"
    _quirks: tuple[Quirk, ...] = ()

    @classmethod
    @names_arguments()
    def read(
        cls,
        path: PathLike,
        *,
        type: Literal["OPTIMAL", "SIMPLE", "EUCLIDEAN"] | None = None,
        pbc: bool = True,
        plumed_version: str | None = None,
        arguments: Sequence[str] = (),
    ) -> "Reference":
        """Read a reference file. The keywords set the attributes of the same names."""
        frames, quirks = read_frames(path)
        version = None if plumed_version is None else version_family(plumed_version)
        reference = cls(tuple(frames), type, pbc, version, tuple(arguments), str(path), tuple(quirks))
        validate(meaning_of(reference))
        return reference

    @names_arguments()
    def write(self, path: PathLike, *, force: bool = False) -> None:
        """Write the frames as they are. See `repaired` for a file that every PLUMED reads alike."""
        write_files({Path(path): format_frames(self.frames)}, force)

    @names_arguments()
    def repaired(self) -> tuple["Reference", list[str]]:
        """Return the same CV in the form that every PLUMED version reads alike, and a list of what was changed."""
        frames, changes = repair(self._usable_meaning)
        return replace(self, frames=frames, plumed_version=None, _quirks=()), changes

    def to_pandas(self) -> list[Any]:
        """Give a biopandas PandasPdb for each frame, in Angstrom, with all its atoms in ``df["ATOM"]``."""
        return [frame_to_pandas(frame) for frame in self.frames]

    @classmethod
    @names_arguments()
    def from_pandas(cls, frames: Sequence[Any]) -> "Reference":
        """Make a reference from a biopandas PandasPdb for each frame.

        `atom_number` is the serial, and REMARK lines come from ``df["OTHERS"]``.
        """
        reference = cls(tuple(frame_from_pandas(frame, number) for number, frame in enumerate(frames, 1)))
        validate(meaning_of(reference))
        return reference

    def __repr__(self) -> str:
        return f"<Reference {self.name}: {len(self.frames)} frames>"

    def _headline(self) -> str:
        return f"{self.name}, {number_of(len(self.frames), 'frame')}"

    def _table(self) -> TextTable:
        """Tabulate for a notebook each frame's type, its number of atoms and the names of its values."""
        table = [["frame", "TYPE", "atoms", "values"]]
        for number, frame in enumerate(self.frames, 1):
            table.append([str(number), frame.type, str(len(frame.atoms)), listing(frame.values)])
        return table

    @cached_property
    def _meaning(self) -> Meaning:
        """What the frames mean with these options, to their author or to the chosen PLUMED version."""
        return Meaning(self.frames, self._quirks, self.name, self.type, self.pbc, self.arguments, self.plumed_version)

    @cached_property
    def _usable_meaning(self) -> Meaning:
        """What the frames mean. It raises if the chosen PLUMED version would refuse the file."""
        if self.plumed_version is None:
            return self._meaning
        for finding in compatibility(self._meaning):
            if finding.effects.get(self.plumed_version) == REFUSED:
                version = VERSION_NAMES[self.plumed_version]
                raise PcavarsError(
                    f"{self.name}, line {finding.line}: refused by {version}: {finding.message}. {finding.cure}"
                )
        return self._meaning

    @cached_property
    def _projector(self) -> Projector:
        """The calculation behind `project`. Building it warns wherever PLUMED may give other numbers."""
        meaning = self._usable_meaning
        projector = meaning.projector()
        if self.plumed_version is None:
            _warn_if_versions_differ(meaning)
        if meaning.unlisted_values:
            warn(
                f"{self.name} gives values for {', '.join(meaning.unlisted_values)} in every frame without "
                "REMARK ARG=, so they are ignored. If they are arguments, name them with --arg"
            )
        if self.pbc and meaning.asks_for_whole_molecules:
            warn(
                f"{self.name} relies on the WHOLEMOLECULES line of its plumed.dat. For a wrapped trajectory, "
                "project its model"
            )
        return projector


def _warn_if_versions_differ(meaning: Meaning) -> None:
    """Warn about the first fault for which a PLUMED version refuses the file, or does not read it as it was meant."""
    for finding in compatibility(meaning):
        if {REFUSED, MISREAD} & set(finding.effects.values()):
            effects = "; ".join(f"{effect} by {VERSION_NAMES[version]}" for version, effect in finding.effects.items())
            warn(
                f"{meaning.name}, line {finding.line}: {finding.message} ({effects}). These are the numbers that the "
                "author meant; --plumed-version gives a version's own. See 'pcavars check' and 'pcavars convert'"
            )
            return


def meaning_of(reference: Reference) -> Meaning:
    """Return what a reference's frames mean. It is a function so that the class has only its public members."""
    return reference._meaning  # noqa: SLF001
