"""The Reference: a PCAVARS file, and what PLUMED computes from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from pcavars.cv.model.variable import LinearCV
from pcavars.cv.reference.compatibility import MISREAD, REFUSED, compatibility
from pcavars.cv.reference.meaning import Meaning
from pcavars.cv.reference.repair import repair
from pcavars.cv.reference.versions import VERSION_NAMES, version_family
from pcavars.cv.spaces.projector import Projector
from pcavars.io.formats.structures.biopandas_frames import frame_from_pandas, frame_to_pandas
from pcavars.io.formats.structures.reference_pdb import Frame, Quirk, format_frames, read_frames
from pcavars.support.aliases import PathLike
from pcavars.support.errors import PcavarsError, warn
from pcavars.support.output import write_files


@dataclass(frozen=True, eq=False, repr=False)
class Reference(LinearCV):
    """A reference file of PLUMED's PCAVARS, with the options of its action line. Get one from `read`.

    `project` gives eig-1, eig-2, ... and the residual, in PLUMED's own scaling.

    Attributes:
        frames: The file's frames. Each has `atoms`, `positions` (N, 3) in nm, `occupancy`, `beta`, `type`, `values` and
            `remarks`.
        type: As TYPE= on the action line; by default that of the first frame, and otherwise OPTIMAL.
        pbc: False stands for NOPBC.
        plumed_version: "2.9" or "2.10" gives the numbers of that version, and None what the file's author meant.
        arguments: As ARG= on the action line. It is needed only where a file with atoms does not list its arguments.
    """

    frames: tuple[Frame, ...]
    type: str | None = None
    pbc: bool = True
    plumed_version: str | None = None
    arguments: tuple[str, ...] = ()
    name: str = "the reference"
    _quirks: tuple[Quirk, ...] = ()

    @classmethod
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
        meaning_of(reference).validate()
        return reference

    def write(self, path: PathLike, *, force: bool = False) -> None:
        """Write the frames as they are. See `repaired` for a file that every PLUMED reads alike."""
        write_files({Path(path): format_frames(self.frames)}, force)

    def repaired(self) -> tuple["Reference", list[str]]:
        """The same CV in the form that every PLUMED version reads alike, and a list of what was changed."""

        frames, changes = repair(self._usable_meaning)
        return replace(self, frames=frames, plumed_version=None, _quirks=()), changes

    def to_pandas(self) -> list[Any]:
        """A biopandas PandasPdb for each frame, in Angstrom, with all its atoms in ``df["ATOM"]``."""

        return [frame_to_pandas(frame) for frame in self.frames]

    @classmethod
    def from_pandas(cls, frames: Sequence[Any]) -> "Reference":
        """From one PandasPdb a frame. `atom_number` is the serial, and REMARK lines come from ``df["OTHERS"]``."""

        reference = cls(tuple(frame_from_pandas(frame, number) for number, frame in enumerate(frames, 1)))
        meaning_of(reference).validate()
        return reference

    def __repr__(self) -> str:
        return f"<Reference {self.name}: {len(self.frames)} frames>"

    @cached_property
    def _meaning(self) -> Meaning:
        return Meaning(self.frames, self._quirks, self.name, self.type, self.pbc, self.arguments, self.plumed_version)

    @cached_property
    def _usable_meaning(self) -> Meaning:
        """The meaning, unless the chosen version would refuse the file."""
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
        meaning = self._usable_meaning
        projector = meaning.projector()
        findings = compatibility(meaning) if self.plumed_version is None else []
        if disputed := [finding for finding in findings if {REFUSED, MISREAD} & set(finding.effects.values())]:
            first = disputed[0]
            effects = "; ".join(f"{effect} by {VERSION_NAMES[version]}" for version, effect in first.effects.items())
            warn(
                f"{self.name}, line {first.line}: {first.message} ({effects}). These are the numbers that the author "
                "meant; --plumed-version gives a version's own. See 'pcavars check' and 'pcavars convert'"
            )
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


def meaning_of(reference: Reference) -> Meaning:
    """What the file says, for the rest of the package. It is a function, so that the members stay the public ones."""
    return reference._meaning  # noqa: SLF001
