"""The topology files of Amber, CHARMM and GROMACS, and OpenMM's force fields, as sources of a system."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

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
    """What gives the forces. `title` names its files, and `box` (3, 3) is one that it states itself, in nm."""

    title: str
    topology: Any
    is_charmm: bool
    box: Floats | None

    def create_system(self, box: Floats | None, solvent: str | None, options: dict[str, Any]) -> Any:
        """Make OpenMM's System, with these `options` of its createSystem."""


def read_parameters(settings: SystemSettings, structure: Structure) -> Parameters:
    """Read the topology, or else take the force-field files."""
    if settings.topology is None:
        return _ForceField(settings, structure)
    path, files = existing(settings.topology), settings.forcefield
    if format_suffix(path) == ".tpr":
        raise PcavarsError(f"OpenMM cannot read {path}. Give the .top file from which gmx grompp made it")
    # By its content, since both Amber and GROMACS use the ending .top.
    start = "".join(first_lines(path)[:1]).lstrip()
    with third_party(f"cannot make a system of {path}"):
        if start.startswith("PSF"):
            return _Charmm(path, files)
        if files:
            raise PcavarsError(f"the topology {path} has its own parameters. Drop --forcefield")
        return _Amber(path) if start.startswith("%") else _Gromacs(path)


class _ForceField:
    box: Floats | None = None

    def __init__(self, settings: SystemSettings, structure: Structure) -> None:
        self.path, self.topology = settings.structure, structure.topology
        self.files = list(settings.forcefield or _USUAL_FORCEFIELD)
        self.title = ", ".join(Path(name).name for name in self.files)
        self.is_charmm = any("charmm" in name.lower() for name in self.files)
        if self.topology is None or not any(atom.element for atom in self.topology.atoms()):
            raise PcavarsError(
                f"{self.path} has no elements and bonds to match a force field with. Give its --topology or its "
                "--system, or a PDB file"
            )

    def create_system(self, box: Floats | None, solvent: str | None, options: dict[str, Any]) -> Any:
        implicit = [f"implicit/{solvent}.xml"] if solvent in _GB_MODELS else []
        with third_party(f"cannot read the force field {listing(self.files)}"):
            forcefield = app.ForceField(*self.files, *implicit)
        self.topology.setPeriodicBoxVectors(as_vectors(box))
        with third_party(f"cannot make a system of {self.path} with {listing(self.files)}"):
            try:
                return forcefield.createSystem(self.topology, **options)
            except ValueError as error:
                if not (lacking := self._unmatched(forcefield)):
                    raise
                reason = " ".join(str(error).partition("For more")[0].partition(").")[2].split())
                raise PcavarsError(
                    f"{listing(self.files)} has no template for {listing(lacking)} of {self.path}. {reason} No atoms "
                    "are built here: add missing atoms and hydrogens first, with pdbfixer, tleap or gmx pdb2gmx. A "
                    "ligand needs parameters of its own: name them in --forcefield, or give a --topology or a --system"
                ) from None

    def _unmatched(self, forcefield: Any) -> list[str]:
        with suppress(Exception):  # then the first error says more
            return [f"{residue.name} {residue.id}" for residue in forcefield.getUnmatchedResidues(self.topology)]
        return []


class _Amber:
    def __init__(self, path: Path) -> None:
        self.path, self.title, self.file = path, path.name, app.AmberPrmtopFile(str(path))
        self.topology = self.file.topology
        self.box = as_box(self.topology.getPeriodicBoxVectors())
        self.is_charmm, self.radii = False, ""
        flag = ""
        for line in stream_lines(path):
            if line.startswith("%FLAG"):
                flag = line[5:].strip()
                self.is_charmm |= flag.startswith("CHARMM_UREY_BRADLEY")
            elif flag == "RADIUS_SET" and not line.startswith("%"):
                self.radii = "".join(re.findall(r"\((\w+)\)\s*$", line)) or self.radii

    def create_system(self, box: Floats | None, solvent: str | None, options: dict[str, Any]) -> Any:
        self.topology.setPeriodicBoxVectors(as_vectors(box))
        if solvent not in _GB_MODELS:
            return _created(self.path, self.file, **options)[0]
        wanted = _RADII_OF_MODELS[solvent]
        cure = f"In tleap, write it again after 'set default PBRadii {wanted}'"
        try:
            system, has_other_radii = _created(self.path, self.file, implicitSolvent=_GB_MODELS[solvent], **options)
        except PcavarsError as error:
            if "Radii must be" not in str(error):
                raise
            raise PcavarsError(f"the radii in {self.path} do not suit --solvent {solvent}. {cure}") from None
        # OpenMM's idea of a set differs from tleap's for acids and esters, so what the file states goes first.
        if has_other_radii and self.radii != wanted:
            warn(f"the radii in {self.path} are not those of --solvent {solvent}. {cure}")
        return system


class _Charmm:
    is_charmm = True
    box: Floats | None = None

    def __init__(self, path: Path, files: Sequence[str]) -> None:
        self.path, self.title, self.files = path, path.name, files
        self.file = app.CharmmPsfFile(str(path))
        self.topology = self.file.topology

    def create_system(self, box: Floats | None, solvent: str | None, options: dict[str, Any]) -> Any:
        if not self.files:
            raise PcavarsError(f"the CHARMM topology {self.path} needs its parameter files as --forcefield")
        with third_party(f"cannot read the parameters {listing(self.files)}"):
            parameters = app.CharmmParameterSet(*(str(existing(name)) for name in self.files))
        if box is not None:
            self.file.boxVectors = as_vectors(box)
        if solvent in _GB_MODELS:
            options = options | {"implicitSolvent": _GB_MODELS[solvent]}
        return _created(self.path, self.file, parameters, **options)[0]


class _Gromacs:
    box: Floats | None = None

    def __init__(self, path: Path) -> None:
        self.path, self.title = path, path.name
        self.content = read_for_openmm(path)
        self.is_charmm = is_charmm(self.content)
        with scratch_folder() as folder:
            (folder / "whole.top").write_text(self.content.text())
            self.file = app.GromacsTopFile(str(folder / "whole.top"))
        self.topology = self.file.topology

    def create_system(self, box: Floats | None, solvent: str | None, options: dict[str, Any]) -> Any:
        if solvent in _GB_MODELS:
            raise PcavarsError(
                f"a GROMACS topology has no radii for implicit solvent. Use a PDB file in place of {self.path}"
            )
        self.topology.setPeriodicBoxVectors(as_vectors(box))
        system = _created(self.path, self.file, **options)[0]
        with third_party(f"cannot make a system of {self.path}"):
            require_same_exclusions(self.content, system, self.path)
        return system


def _created(path: Path, file: Any, *arguments: Any, **options: Any) -> tuple[Any, bool]:
    """Call the file's createSystem. Returns the system, and whether OpenMM doubts its radii for implicit solvent."""
    with third_party(f"cannot make a system of {path}"), warnings.catch_warnings(record=True, action="always") as said:
        system = file.createSystem(*arguments, **options)
    has_other_radii = False
    for entry in said:
        if "Non-optimal GB" in str(entry.message):
            has_other_radii = True
        elif not is_harmless(str(entry.message), entry.category):
            warn(str(entry.message))
    return system, has_other_radii
