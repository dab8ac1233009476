"""A GROMACS topology, preprocessed as grompp does it: with its includes in place, and as a list of sections."""

import os
import re
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pcavars.io.formats.text import read_text
from pcavars.support.errors import error_at, excerpt, listing

_DEEPEST_INCLUDE = 50
_SYSTEM_LIBRARIES = ("/usr/local/gromacs/share/gromacs/top", "/usr/share/gromacs/top")
_HEADING = re.compile(r"\[\s*(\w+)\s*\]")
_WORD = re.compile(r"\w+")


class Section(NamedTuple):
    """The lines under one heading of a GROMACS topology.

    Attributes:
        name: the heading in lower case, such as "bonds".
        rows: the words of each line.
        molecule: the molecule type to which they belong, or "".
    """

    name: str
    rows: list[list[str]]
    molecule: str = ""


@dataclass
class GromacsTopology:
    """A preprocessed GROMACS topology.

    Attributes:
        sections: all its sections, in their order.
        defines: the text of each macro that is defined at the end of the file.
    """

    sections: list[Section] = field(default_factory=list)
    defines: dict[str, str] = field(default_factory=dict)

    def rows(self, name: str, molecule: str | None = None) -> list[list[str]]:
        """Collect the rows of all sections with this name, or only of those of one molecule type."""
        return [
            row
            for section in self.sections
            if section.name == name and molecule in (None, section.molecule)
            for row in section.rows
        ]

    def sections_in_use(self) -> list[Section]:
        """List the sections that have rows, without those of molecule types that the system does not hold."""
        present = {row[0] for row in self.rows("molecules") if row[1:] != ["0"]}
        return [section for section in self.sections if section.rows and section.molecule in ("", *present)]

    def text(self) -> str:
        """Write the topology as the text of one .top file, without includes, macros or comments."""
        lines = []
        for section in self.sections:
            lines.append(f"[ {section.name} ]\n")
            lines += [" ".join(row) + "\n" for row in section.rows]
        return "".join(lines)


def read_gromacs_topology(path: Path, defines: Sequence[str] = ()) -> GromacsTopology:
    """Read and preprocess a GROMACS .top file, with the macros `defines` defined at its start."""
    topology = GromacsTopology(defines=dict.fromkeys(defines, ""))
    molecule = ""
    for line in _preprocessed(path, topology.defines, depth=0):
        if heading := _HEADING.match(line):
            name = heading[1].lower()
            if name in ("moleculetype", "system", "molecules") or name.endswith(("types", "params")):
                molecule = ""
            topology.sections.append(Section(name, [], molecule))
        elif topology.sections:  # grompp ignores what stands before the first heading
            section = topology.sections[-1]
            section.rows.append(line.split())
            if section.name == "moleculetype":
                molecule = section.rows[0][0]
    return topology


def library_folders() -> list[Path]:
    """List the folders in which grompp looks for force fields: those of GMXLIB, and then its own."""
    folders = [Path(name) for name in os.environ.get("GMXLIB", "").split(os.pathsep) if name]
    if data := os.environ.get("GMXDATA"):
        folders.append(Path(data, "top"))
    if programs := os.environ.get("GMXBIN"):
        folders.append(Path(programs).parent / "share/gromacs/top")
    for program in filter(None, map(shutil.which, ("gmx", "gmx_mpi", "gmx_d"))):
        folders.append(Path(program).resolve().parents[1] / "share/gromacs/top")
    return [*folders, *map(Path, _SYSTEM_LIBRARIES)]


def _preprocessed(path: Path, defines: dict[str, str], depth: int) -> Iterator[str]:
    """Yield the lines of a GROMACS topology as grompp sees them: with includes, conditions and macros resolved.

    `defines` holds the macros, and changes as the file says. `depth` counts the includes that led to this file.
    """
    conditions: list[bool] = []  # whether each open #ifdef or #ifndef holds
    for number, line in _joined_lines(path):
        if not line.startswith("#"):
            if all(conditions):
                yield _WORD.sub(lambda word: defines.get(word[0]) or word[0], line)
            continue
        directive, name, text = [*line[1:].split(None, 2), "", "", ""][:3]
        if directive == "ifdef":
            conditions.append(name in defines)
        elif directive == "ifndef":
            conditions.append(name not in defines)
        elif directive == "else" and conditions:
            conditions[-1] = not conditions[-1]
        elif directive == "endif" and conditions:
            conditions.pop()
        elif not all(conditions):
            continue
        elif directive == "define":
            defines[name] = text
        elif directive == "undef":
            defines.pop(name, None)
        elif directive == "include":
            if depth >= _DEEPEST_INCLUDE:
                raise error_at(path, number, "the file includes itself")
            included = _find_included(f"{name} {text}".strip(' "<>'), path, number)
            yield from _preprocessed(included, defines, depth + 1)
        else:
            raise error_at(path, number, f"expected a directive that grompp accepts here, found {excerpt(line)}")
    if conditions:
        raise error_at(path, number, "expected an #endif for each #ifdef by the end of the file")


def _joined_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield the number and text of each line that is more than a comment. A last backslash joins it with the next."""
    if path.is_file() and path.stat().st_size == 0:
        return
    unfinished = ""
    for number, line in enumerate(read_text(path).lines, 1):
        if line.rstrip().endswith("\\"):
            unfinished += line.rstrip()[:-1] + " "
            continue
        content = (unfinished + line).partition(";")[0].strip()
        unfinished = ""
        if content:
            yield number, content


def _find_included(name: str, path: Path, number: int) -> Path:
    """Find the file that line `number` of `path` includes by this `name`: beside it, here, or in GROMACS's library."""
    folders = [path.parent, Path(), *library_folders()]
    for folder in folders:
        if (folder / name).is_file():
            return folder / name
    searched = listing(dict.fromkeys(folder.absolute() for folder in folders if folder.is_dir()))
    raise error_at(
        path,
        number,
        f"it includes {name}, which is not in {searched}. Set GMXLIB to the folder that holds it, or give the "
        "topology that 'gmx grompp -pp' writes",
    )
