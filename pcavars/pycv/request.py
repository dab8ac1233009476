"""The request that an input passes to the Python CV.

PYCV takes no keywords of ours, so the request travels as the name of the INIT function, percent-encoded like a URL:
``load?file=model.npz&sha256=...``. Inputs with such names are stored by users, and must keep working.
"""

import hashlib
import sys
from pathlib import Path
from urllib.parse import parse_qsl, quote, urlencode

from pcavars.cv.loading import load_source
from pcavars.cv.model.model import Model
from pcavars.cv.reference.reference import Reference
from pcavars.support.errors import PcavarsError, listing

REQUEST_START = "load?"


def request_name(source: Model | Reference, file: Path, located: str, length: float, portable: bool) -> str:
    """Return the name of the INIT function that makes the Python CV load `source`.

    Args:
        source: The CV.
        file: The file that holds it.
        located: The path by which the input reaches that file.
        length: The input's unit of length, in nm.
        portable: Leave out the absolute path of the file's folder.
    """
    request = {"file": located, "sha256": _digest(file)}
    if length != 1:
        request["length"] = repr(length)
    if not portable:
        request["folder"] = str(file.absolute().parent)
    if isinstance(source, Reference):
        options = {"type": source.type, "nopbc": not source.pbc, "version": source.plumed_version}
        options["arguments"] = ",".join(source.arguments)
        request |= {key: str(value) for key, value in options.items() if value}
    return REQUEST_START + urlencode(request, quote_via=quote, safe="/")


def requested_length(name: str) -> float:
    """Return the unit of length, in nm, of the input that has this INIT `name`."""
    return float(_fields(name).get("length", 1))


def requested_source(name: str) -> Model | Reference:
    """Load the CV that an INIT `name` asks for."""
    request = _fields(name)
    path = _find_file(Path(request["file"]), request.get("folder", "."), request["sha256"])
    arguments: tuple[str, ...] = ()
    if "arguments" in request:
        arguments = tuple(request["arguments"].split(","))
    return load_source(
        path,
        type=request.get("type"),
        pbc="nopbc" not in request,
        plumed_version=request.get("version"),
        arguments=arguments,
    )


def _find_file(file: Path, first_folder: str, digest: str) -> Path:
    """Return a path to the CV's file whose content has this `digest`, or raise if there is none.

    This tries `file` from the working directory, then its name in `first_folder`, where it lay when the input was
    written, and then in each folder of Python's path.
    """
    candidates = [file, *(Path(folder, file.name) for folder in [first_folder, *sys.path])]
    present = [path for path in dict.fromkeys(candidates) if path.is_file()]
    for path in present:
        if _digest(path) == digest:
            return path
    if present:
        problem = f"{listing(present)} is not the file that this input was written for"
    else:
        problem = f"cannot find {file}"
    raise PcavarsError(f"{problem}. Run from its folder, add that folder to PYTHONPATH, or run 'pcavars plumed' again")


def _fields(name: str) -> dict[str, str]:
    """Decode the keys and values in an INIT `name` of the form load?key=value&..."""
    return dict(parse_qsl(name.removeprefix(REQUEST_START)))


def _digest(file: Path) -> str:
    """Return the first 12 hexadecimal digits of a file's SHA-256."""
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:12]
