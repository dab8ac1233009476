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
    """The INIT name that asks for `source`, which is stored in `file`. The input calls that file `located`.

    length: the input's unit, in nm.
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
    """The length unit of the input that an INIT name stands in, in nm."""
    return float(_fields(name).get("length", 1))


def requested_source(name: str) -> Model | Reference:
    """The source that an INIT name asks for: from the working directory, its first home, or Python's path."""
    request = _fields(name)
    file = Path(request["file"])
    places = [file, *(Path(folder, file.name) for folder in [request.get("folder", "."), *sys.path])]
    present = [path for path in dict.fromkeys(places) if path.is_file()]
    path = next((path for path in present if _digest(path) == request["sha256"]), None)
    if path is None:
        problem = (
            f"{listing(present)} is not the file that this input was written for" if present else f"cannot find {file}"
        )
        raise PcavarsError(
            f"{problem}. Run from its folder, add that folder to PYTHONPATH, or run 'pcavars plumed' again"
        )
    arguments = tuple(request["arguments"].split(",")) if "arguments" in request else ()
    return load_source(
        path,
        type=request.get("type"),
        pbc="nopbc" not in request,
        plumed_version=request.get("version"),
        arguments=arguments,
    )


def _fields(name: str) -> dict[str, str]:
    return dict(parse_qsl(name.removeprefix(REQUEST_START)))


def _digest(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:12]
