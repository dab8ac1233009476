"""The lines that load pcavars into PLUMED as a Python CV, and the request that they pass to it.

PYCV takes no keywords of ours, so the request travels as the name of the INIT function, percent-encoded like a URL:
``load?file=model.npz&sha256=...``. Inputs with such names are stored by users, and must keep working.
"""

import hashlib
import sys
from pathlib import Path
from urllib.parse import parse_qsl, quote, urlencode

from pcavars.core.spaces import Coordinates
from pcavars.folder import load_source
from pcavars.formats.text import one_line
from pcavars.inputs.feature_lines import ask_for_arguments, feature_labels
from pcavars.inputs.script import Script, path_word, serials
from pcavars.model.model import Model
from pcavars.pycv.environment import HOW_TO_GET_PLUMED, PLUGIN_NAME, export_lines, find_plugin
from pcavars.reference.reference import Reference
from pcavars.reference.versions import OLD
from pcavars.support.errors import PcavarsError, listing, warn

REQUEST_START = "load?"


def add_python_cv(script: Script, source: Model | Reference, file: Path, plugin: str | None, portable: bool) -> None:
    """Define pc1, pc2, ... and residual. `file` is where the source is stored."""
    if script.version == OLD:
        raise PcavarsError("the PYCV plugin needs PLUMED 2.10 or later. For 2.9 use --action pcavars")
    script.modules.append("the PYCV plugin")
    _load_plugin(script, plugin, portable)
    request = {"file": script.locate(file.name), "sha256": _digest(file)}
    request |= {} if portable else {"folder": str(file.absolute().parent)}
    projector = source._projector
    if isinstance(source, Reference):
        if any(len(source.frames[0].values[key]) > 1 for key in source._meaning.argument_keys):
            raise PcavarsError(
                f"PYFUNCTION takes scalars, and {source.name} has a vector argument. Use --action pcavars"
            )
        options = {"type": source.type, "nopbc": not source.pbc, "version": source.plumed_version}
        options["arguments"] = ",".join(source.arguments)
        request |= {key: str(value) for key, value in options.items() if value}
    names = [*scalar_names(source), "residual"]
    features: list[str] = []
    if isinstance(source, Model) and not isinstance(source.space, Coordinates):
        features = list(feature_labels(script, source.space))
    elif projector.argument_names:
        features = ask_for_arguments(script, projector.argument_names)
    call = f"IMPORT=pcavars.pycv INIT={REQUEST_START}{urlencode(request, quote_via=quote, safe='/')}"
    script.comment("The Python CV. It checks that its file is still the one that this input was written for.")
    if isinstance(projector.atomic, Coordinates):
        label = script.action(
            "atoms" if features else "cv", f"PYCVINTERFACE {call} ATOMS={serials(projector.selection.indices)}"
        )
        features = [f"{label}.py-{name}" for name in names] + features if features else []
    if features:
        label = script.action("cv", f"PYFUNCTION {call} ARG={','.join(features)}")
    for name in names:
        script.combine(name, [f"{label}.py-{name}"])


def scalar_names(source: Model | Reference) -> tuple[str, ...]:
    """What an input calls the projections."""
    return source.labels if isinstance(source, Model) else tuple(f"pc{n}" for n in range(1, len(source.columns)))


def requested_source(name: str) -> Model | Reference:
    """The source that an INIT name asks for: from the working directory, its first home, or Python's path."""
    request = dict(parse_qsl(name.removeprefix(REQUEST_START)))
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


def _digest(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:12]


def _load_plugin(script: Script, plugin: str | None, portable: bool) -> None:
    script.comment("Under plumed.Plumed() this runs as it is. 'plumed driver' and MD engines first need:")
    script.lines += [f"#   {one_line(line)}" for line in (['eval "$(pcavars env)"'] if portable else export_lines())]
    found = plugin or (None if portable else find_plugin())
    if found is None:
        script.comment(f'Link the plugin into the working directory: ln -s "$(pcavars env --plugin)" {PLUGIN_NAME}')
        if not portable:
            warn(f"found no PYCV plugin, so the input loads ./{PLUGIN_NAME}. Pass --pycv-plugin. {HOW_TO_GET_PLUMED}")
    path = str(found or f"./{PLUGIN_NAME}")
    script.lines.append(
        "LOAD FILE=" + (f"{{{' '.join(map(path_word, path.split(' ')))}}}" if " " in path else path_word(path))
    )
