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
    """The `rows` of words under one heading. `molecule` names the molecule type to which they belong, if any."""

    name: str
    rows: list[list[str]]
    molecule: str = ""


@dataclass
class GromacsTopology:
    """`defines` has each macro that is defined at the end of the file, with its text."""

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
        lines = []
        for section in self.sections:
            lines.append(f"[ {section.name} ]\n")
            lines += [" ".join(row) + "\n" for row in section.rows]
        return "".join(lines)


def read_gromacs_topology(path: Path, defines: Sequence[str] = ()) -> GromacsTopology:
    """Read a .top file, with these macros defined at its start."""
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
    """Yield the lines that count, with macros replaced. `defines` changes as the file says."""
    conditions: list[bool] = []
    for number, line in _joined_lines(path):
        if not line.startswith("#"):
            if all(conditions):
                yield _WORD.sub(lambda word: defines.get(word[0]) or word[0], line)
            continue
        directive, name, text = [*line[1:].split(None, 2), "", "", ""][:3]
        if directive in ("ifdef", "ifndef"):
            conditions.append((name in defines) == (directive == "ifdef"))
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
        elif directive == "include" and depth < _DEEPEST_INCLUDE:
            yield from _preprocessed(_included(f"{name} {text}".strip(' "<>'), path, number), defines, depth + 1)
        elif directive == "include":
            raise error_at(path, number, "the file includes itself")
        else:
            raise error_at(path, number, f"expected a directive that grompp accepts here, found {excerpt(line)}")
    if conditions:
        raise error_at(path, number, "expected an #endif for each #ifdef by the end of the file")


def _joined_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, without comments. A backslash at the end joins it with the next."""
    if path.is_file() and path.stat().st_size == 0:
        return
    start = ""
    for number, line in enumerate(read_text(path).lines, 1):
        if line.rstrip().endswith("\\"):
            start += line.rstrip()[:-1] + " "
            continue
        content = (start + line).partition(";")[0].strip()
        start = ""
        if content:
            yield number, content


def _included(name: str, path: Path, number: int) -> Path:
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
