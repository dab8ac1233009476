"""The topology files of Amber, CHARMM and GROMACS, and OpenMM's force fields, as sources of a system."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from openmm import app

from pcavars.dynamics.running.gromacs_exclusions import require_same_exclusions
from pcavars.dynamics.running.gromacs_files import is_charmm, read_for_openmm
from pcavars.dynamics.running.settings import SystemSettings
from pcavars.dynamics.running.structure import Structure, as_box, as_vectors
from pcavars.io.formats.text import existing, first_lines, format_suffix, stream_lines
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, listing, third_party, warn
from pcavars.support.foreign_warnings import is_harmless
from pcavars.support.output import scratch_folder

_USUAL_FORCEFIELD = ("amber99sb.xml", "tip3p.xml")
_GB_MODELS = {"hct": app.HCT, "obc1": app.OBC1, "obc2": app.OBC2, "gbn": app.GBn, "gbn2": app.GBn2}
_RADII_OF_MODELS = {"hct": "mbondi", "obc1": "mbondi2", "obc2": "mbondi2", "gbn": "bondi", "gbn2": "mbondi3"}


class Parameters(Protocol):
    """A force field or a topology file, from which OpenMM can create a System.

    Attributes:
        title: The names of its files, for messages.
        topology: OpenMM's topology of the atoms.
        is_charmm: Whether the force field is one of CHARMM's.
        box: A box (3, 3) in nm that it states itself, if any.
    """

    title: str
    topology: Any
    is_charmm: bool
    box: Floats | None

    def create_system(self, box: Floats | None, solvent: str | None, options: dict[str, Any]) -> Any:
        """Return OpenMM's System in this `box` (3, 3) in nm or implicit `solvent`, with `options` of createSystem."""


def read_parameters(settings: SystemSettings, structure: Structure) -> Parameters:
    """Read the settings' Amber, CHARMM or GROMACS topology; or, if they have none, take their force-field files."""
    if settings.topology is None:
        return _ForceField(settings, structure)
    path = existing(settings.topology)
    if format_suffix(path) == ".tpr":
        raise PcavarsError(f"OpenMM cannot read {path}. Give the .top file from which gmx grompp made it")
    # By its content, since both Amber and GROMACS use the ending .top.
    first_line = "".join(first_lines(path)[:1]).lstrip()
    with third_party(f"cannot make a system of {path}"):
        if first_line.startswith("PSF"):
            return _Charmm(path, settings.forcefield)
        if settings.forcefield:
            raise PcavarsError(f"the topology {path} has its own parameters. Drop --forcefield")
        if first_line.startswith("%"):
            return _Amber(path)
        return _Gromacs(path)


class _ForceField:
    """The Parameters of OpenMM's XML force fields, whose templates are matched with the structure's residues."""

    box: Floats | None = None

    def __init__(self, settings: SystemSettings, structure: Structure) -> None:
        self.path = settings.structure
        self.topology = structure.topology
        self.files = list(settings.forcefield or _USUAL_FORCEFIELD)
        self.title = ", ".join(Path(name).name for name in self.files)
        self.is_charmm = any("charmm" in name.lower() for name in self.files)
        if self.topology is None or not any(atom.element for atom in self.topology.atoms()):
            raise PcavarsError(
                f"{self.path} has no elements and bonds to match a force field with. Give its --topology or its "
                "--system, or a PDB file"
            )

    def create_system(self, box: Floats | None, solvent: str | None, options: dict[str, Any]) -> Any:
        """Return OpenMM's System, or raise with the residues for which the force field has no template."""
        files = list(self.files)
        if solvent in _GB_MODELS:
            files.append(f"implicit/{solvent}.xml")
        with third_party(f"cannot read the force field {listing(self.files)}"):
            forcefield = app.ForceField(*files)
        self.topology.setPeriodicBoxVectors(as_vectors(box))
        with third_party(f"cannot make a system of {self.path} with {listing(self.files)}"):
            try:
                return forcefield.createSystem(self.topology, **options)
            except ValueError as error:
                unmatched = self._unmatched_residues(forcefield)
                if not unmatched:
                    raise
                raise PcavarsError(
                    f"{listing(self.files)} has no template for {listing(unmatched)} of {self.path}. "
                    f"{_reason_for_no_template(error)} No atoms are built here: add missing atoms and hydrogens first, "
                    "with pdbfixer, tleap or gmx pdb2gmx. A ligand needs parameters of its own: name them in "
                    "--forcefield, or give a --topology or a --system"
                ) from None

    def _unmatched_residues(self, forcefield: Any) -> list[str]:
        """Return the name and number of each residue that fits no template of the force field; none if that fails."""
        with suppress(Exception):  # then the first error says more
            return [f"{residue.name} {residue.id}" for residue in forcefield.getUnmatchedResidues(self.topology)]
        return []


def _reason_for_no_template(error: ValueError) -> str:
    """Return the sentences of OpenMM's "No template found for residue 2 (ALA). ..." that say why, on one line."""
    without_link = str(error).partition("For more")[0]
    reason = without_link.partition(").")[2]
    return " ".join(reason.split())


class _Amber:
    """The Parameters of an Amber prmtop file. `radii` names its set of radii for implicit solvent, such as mbondi2."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.title = path.name
        self.file = app.AmberPrmtopFile(str(path))
        self.topology = self.file.topology
        self.box = as_box(self.topology.getPeriodicBoxVectors())
        # OpenMM's public interface tells neither whether the force field is CHARMM, nor which radii the file has.
        self.is_charmm = False
        self.radii = ""
        section = ""
        for line in stream_lines(path):
            if line.startswith("%FLAG"):
                section = line.removeprefix("%FLAG").strip()
                if section.startswith("CHARMM_UREY_BRADLEY"):
                    self.is_charmm = True
            elif section == "RADIUS_SET" and not line.startswith("%"):
                name_in_brackets = re.search(r"\((\w+)\)\s*$", line)
                if name_in_brackets:
                    self.radii = name_in_brackets[1]

    def create_system(self, box: Floats | None, solvent: str | None, options: dict[str, Any]) -> Any:
        """Return OpenMM's System. If the file's radii are not those of the implicit solvent, warn or raise."""
        self.topology.setPeriodicBoxVectors(as_vectors(box))
        if solvent not in _GB_MODELS:
            return _create_system(self.path, self.file, **options).system
        wanted_radii = _RADII_OF_MODELS[solvent]
        cure = f"In tleap, write it again after 'set default PBRadii {wanted_radii}'"
        try:
            created = _create_system(self.path, self.file, implicitSolvent=_GB_MODELS[solvent], **options)
        except PcavarsError as error:
            if "Radii must be" not in str(error):
                raise
            raise PcavarsError(f"the radii in {self.path} do not suit --solvent {solvent}. {cure}") from None
        # OpenMM's idea of a set differs from tleap's for acids and esters, so what the file states goes first.
        if created.has_doubtful_radii and self.radii != wanted_radii:
            warn(f"the radii in {self.path} are not those of --solvent {solvent}. {cure}")
        return created.system


class _Charmm:
    """The Parameters of a CHARMM PSF file, with the parameter `files` that go with it."""

    is_charmm = True
    box: Floats | None = None

    def __init__(self, path: Path, files: Sequence[str]) -> None:
        self.path = path
        self.title = path.name
        self.files = files
        self.file = app.CharmmPsfFile(str(path))
        self.topology = self.file.topology

    def create_system(self, box: Floats | None, solvent: str | None, options: dict[str, Any]) -> Any:
        """Read the parameter files and return OpenMM's System, or raise if none were given."""
        if not self.files:
            raise PcavarsError(f"the CHARMM topology {self.path} needs its parameter files as --forcefield")
        with third_party(f"cannot read the parameters {listing(self.files)}"):
            parameters = app.CharmmParameterSet(*(str(existing(name)) for name in self.files))
        if box is not None:
            self.file.boxVectors = as_vectors(box)
        if solvent in _GB_MODELS:
            options = options | {"implicitSolvent": _GB_MODELS[solvent]}
        return _create_system(self.path, self.file, parameters, **options).system


class _Gromacs:
    """The Parameters of a GROMACS topology. OpenMM reads a copy of it in which all is written out as grompp would."""

    box: Floats | None = None

    def __init__(self, path: Path) -> None:
        self.path = path
        self.title = path.name
        self.content = read_for_openmm(path)
        self.is_charmm = is_charmm(self.content)
        with scratch_folder() as folder:
            copy = folder / "whole.top"
            copy.write_text(self.content.text())
            self.file = app.GromacsTopFile(str(copy))
        self.topology = self.file.topology

    def create_system(self, box: Floats | None, solvent: str | None, options: dict[str, Any]) -> Any:
        """Return OpenMM's System, or raise for an implicit solvent, or if its exclusions are not those of GROMACS."""
        if solvent in _GB_MODELS:
            raise PcavarsError(
                f"a GROMACS topology has no radii for implicit solvent. Use a PDB file in place of {self.path}"
            )
        self.topology.setPeriodicBoxVectors(as_vectors(box))
        system = _create_system(self.path, self.file, **options).system
        with third_party(f"cannot make a system of {self.path}"):
            require_same_exclusions(self.content, system, self.path)
        return system


class _CreatedSystem(NamedTuple):
    """OpenMM's `system`, and whether OpenMM warned that its radii are not those of the implicit solvent."""

    system: Any
    has_doubtful_radii: bool


def _create_system(path: Path, file: Any, *arguments: Any, **options: Any) -> _CreatedSystem:
    """Call createSystem of OpenMM's object for the topology at `path`, and make its errors and its warnings ours."""
    with (
        third_party(f"cannot make a system of {path}"),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        system = file.createSystem(*arguments, **options)
    has_doubtful_radii = False
    for warning in caught:
        message = str(warning.message)
        if "Non-optimal GB" in message:
            has_doubtful_radii = True
        elif not is_harmless(message, warning.category):
            warn(message)
    return _CreatedSystem(system, has_doubtful_radii)
