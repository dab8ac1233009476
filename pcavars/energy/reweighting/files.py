"""Telling apart the files that a user names: COLVAR tables, hills, OPES states, and WHAM's metadata file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from pcavars.energy.records.request import ReweightingRequest
from pcavars.energy.runs.metadata import read_umbrellas
from pcavars.io.formats.tables.colvar import Colvar, ColvarHeader, header_of, read_colvar
from pcavars.io.formats.tables.hills import gaussian_kind
from pcavars.io.formats.tables.wham import is_metadata
from pcavars.io.formats.text import existing, first_lines
from pcavars.support.aliases import PathLike
from pcavars.support.errors import PcavarsError


class OpenedFiles(NamedTuple):
    """What the user's files hold.

    Attributes:
        tables: The COLVAR tables, or the windows of a metadata file.
        request: What the user says of the runs, with the hills and the restraints that the files add to that.
        restrained: The columns that a metadata file restrains.
        gaussians: The header of each file of hills, or of an OPES state.
    """

    tables: list[Colvar]
    request: ReweightingRequest
    restrained: tuple[str, ...]
    gaussians: dict[Path, ColvarHeader]


def find_metadata(files: Sequence[PathLike], inputs: Sequence[PathLike]) -> Path | None:
    """Return WHAM's metadata file, if it stands first among the tables or among their inputs. It allows no input."""
    found = [Path(path) for path in (*files[:1], *inputs[:1]) if is_metadata(Path(path))]
    if not found:
        return None
    other_inputs = len(inputs) - int(found[0] in map(Path, inputs))
    if len(found) > 1 or other_inputs:
        raise PcavarsError(f"{found[0]} is WHAM's metadata file, which states all restraints. Name no other input")
    return found[0]


def open_files(
    files: Sequence[PathLike], metadata: Path | None, names: tuple[str, ...], request: ReweightingRequest
) -> OpenedFiles:
    """Read the tables among `files`, or those that a `metadata` file lists, whose bare columns take the `names`."""
    paths = [Path(file) for file in files]
    if metadata:
        chosen = [existing(path) for path in paths if path != metadata]
        tables, restrained, request = read_umbrellas(metadata, names, request, chosen)
        return OpenedFiles(tables, request, restrained, {})
    gaussians = _headers_of_gaussians(paths)
    tables = [read_colvar(path) for path in paths if path not in gaussians]
    if tables:
        request = replace(request, hills=[*gaussians, *request.hills])
    return OpenedFiles(tables, request, (), gaussians)


def _headers_of_gaussians(files: Sequence[Path]) -> dict[Path, ColvarHeader]:
    """Return the header of each file that holds hills or an OPES state. Raise for a file that gives no free energy."""
    if not files:
        raise PcavarsError("expected one or more COLVAR, HILLS or STATE files, found none")
    headers = {file: header_of(first_lines(file)) for file in files}
    kinds = {file: gaussian_kind(*header) for file, header in headers.items()}
    seen = set()
    for file in files:
        if file.resolve() in seen:
            raise PcavarsError(f"{file} is named twice, and would count twice. Name it once")
        if any(f"nbins_{name}" in headers[file].settings for name in headers[file].names):
            raise PcavarsError(
                f"{file} is a grid, such as the surface that sum_hills writes, and no time series. Give the HILLS or "
                "the COLVAR from which it was made"
            )
        if kinds[file] == "kernels":
            raise PcavarsError(f"{file} holds the kernels of OPES. Give the run's COLVAR or its STATE file instead")
        if kinds[file] == "state" and len(set(kinds.values())) > 1:
            raise PcavarsError(
                f"{file} is a STATE file of OPES, which gives a free-energy surface by itself. Leave out either it or "
                "the other files"
            )
        seen.add(file.resolve())
    return {file: headers[file] for file in files if kinds[file]}
