"""The lines that load pcavars into PLUMED as a Python CV."""

from pathlib import Path

from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import projector_of, scalar_names
from pcavars.cv.reference.feature_lines import feature_labels
from pcavars.cv.reference.reference import Reference, meaning_of
from pcavars.cv.spaces.arguments import ask_for_arguments
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.io.formats.language.script import Script, Term, path_word, serials
from pcavars.io.formats.text import one_line
from pcavars.pycv.environment import PLUGIN_NAME, export_lines, find_plugin, no_plugin_message
from pcavars.pycv.request import request_name
from pcavars.support.errors import PcavarsError, warn


def add_python_cv(script: Script, source: Model | Reference, file: Path, plugin: str | None, portable: bool) -> None:
    """Define pc1, pc2, ... and residual. `file` is where the source is stored."""
    script.needs.append("version 2.10 or later with the PYCV plugin")
    _load_plugin(script, plugin, portable)
    projector, names = projector_of(source), [*scalar_names(source), "residual"]
    if isinstance(source, Reference) and meaning_of(source).has_vector_argument:
        raise PcavarsError(f"PYFUNCTION takes scalars, and {source.name} has a vector argument. Use --action pcavars")
    features: list[str] = []
    if isinstance(source, Model) and not isinstance(source.space, Coordinates):
        features = list(feature_labels(script, source))
    elif projector.argument_names:
        features = ask_for_arguments(script, projector.argument_names)
    request = request_name(source, file, script.path_to(file.name), script.units.length, portable)
    call = f"IMPORT=pcavars.pycv INIT={request}"
    script.comment("The Python CV. It checks that its file is still the one that this input was written for.")
    if isinstance(projector.atomic, Coordinates):
        atoms = serials(projector.selection.indices)
        label = script.action("atoms" if features else "cv", f"PYCVINTERFACE {call} ATOMS={atoms}")
        if features:  # the atoms' share of each sum goes on to the function of the arguments
            features = [f"{label}.py-{name}" for name in names] + features
    if features:
        label = script.action("cv", f"PYFUNCTION {call} ARG={','.join(features)}")
        # PYFUNCTION writes its derivatives in any case, but has room for them only once a bias has asked.
        idle = f"RESTRAINT ARG={label}.py-residual AT=0 STRIDE=1000000000"
        script.action("cv_idle", idle, "no force; without any bias PYFUNCTION corrupts memory")
    for name in names:
        script.combine(name, [Term(f"{label}.py-{name}")])


def _load_plugin(script: Script, plugin: str | None, portable: bool) -> None:
    found = plugin or (None if portable else find_plugin())
    exports = ['eval "$(pcavars env)"'] if portable else export_lines(Path(found) if found else None)
    script.comment("Under plumed.Plumed() this runs as it is. 'plumed driver' and MD engines first need:")
    script.lines += [f"#   {one_line(line)}" for line in exports]
    if found is None:
        script.comment(f'Link the plugin into the working directory: ln -s "$(pcavars env --plugin)" {PLUGIN_NAME}')
        if not portable:
            warn(f"{no_plugin_message()}. The input loads ./{PLUGIN_NAME}; --pycv-plugin names another")
    words = [path_word(word) for word in str(found or f"./{PLUGIN_NAME}").split(" ")]
    path = words[0] if len(words) == 1 else "{" + " ".join(words) + "}"  # LOAD, unlike PCAVARS, honours braces
    script.lines.append(f"LOAD FILE={path}")
