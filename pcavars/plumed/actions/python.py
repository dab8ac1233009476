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
    """Add the lines that define a CV's scores and `residual` through PLUMED's PYCV plugin.

    Args:
        script: The input.
        source: The CV.
        file: The file that holds it, which PLUMED's Python will read.
        plugin: The path of the plugin, or None to search for it.
        portable: Write no absolute paths.
    """
    script.needs.append("version 2.10 or later with the PYCV plugin")
    _add_plugin(script, plugin, portable)
    if isinstance(source, Reference) and meaning_of(source).has_vector_argument:
        raise PcavarsError(f"PYFUNCTION takes scalars, and {source.name} has a vector argument. Use --action pcavars")
    projector = projector_of(source)
    names = [*scalar_names(source), "residual"]
    takes_atoms = isinstance(projector.atomic, Coordinates)
    arguments: list[str] = []
    if isinstance(source, Model) and not takes_atoms:
        arguments = list(feature_labels(script, source))
    elif projector.argument_names:
        arguments = ask_for_arguments(script, projector.argument_names)

    request = request_name(source, file, script.path_to(file.name), script.units.length, portable)
    call = f"IMPORT=pcavars.pycv INIT={request}"
    script.comment("The Python CV. It checks that its file is still the one that this input was written for.")
    if not takes_atoms:
        cv = _add_function(script, call, arguments)
    else:
        interface = f"PYCVINTERFACE {call} ATOMS={serials(projector.selection.indices)}"
        if arguments:  # the atoms' share of each sum goes on to the function of the arguments
            atoms = script.action("atoms", interface)
            shares = [f"{atoms}.py-{name}" for name in names]
            cv = _add_function(script, call, shares + arguments)
        else:
            cv = script.action("cv", interface)
    for name in names:
        script.combine(name, [Term(f"{cv}.py-{name}")])


def _add_function(script: Script, call: str, arguments: list[str]) -> str:
    """Add a PYFUNCTION of these `arguments`, with the IMPORT and INIT keywords in `call`, and return its label."""
    function = script.action("cv", f"PYFUNCTION {call} ARG={','.join(arguments)}")
    # PYFUNCTION writes its derivatives in any case, but has room for them only once a bias has asked.
    idle_bias = f"RESTRAINT ARG={function}.py-residual AT=0 STRIDE=1000000000"
    script.action("cv_idle", idle_bias, "no force; without any bias PYFUNCTION corrupts memory")
    return function


def _add_plugin(script: Script, plugin: str | None, portable: bool) -> None:
    """Add the LOAD of the PYCV plugin, after comments with the environment that an MD engine needs for it.

    Without the path `plugin`, this searches for the plugin. If there is none, or the input is to be `portable`, the
    input loads it from its working directory.
    """
    found: str | Path | None = plugin or None
    if portable:
        exports = ['eval "$(pcavars env)"']
    else:
        found = found or find_plugin()
        exports = export_lines(None if found is None else Path(found))
    script.comment("Under plumed.Plumed() this runs as it is. 'plumed driver' and MD engines first need:")
    script.lines += [f"#   {one_line(line)}" for line in exports]
    if found is None:
        script.comment(f'Link the plugin into the working directory: ln -s "$(pcavars env --plugin)" {PLUGIN_NAME}')
        if not portable:
            warn(f"{no_plugin_message()}. The input loads ./{PLUGIN_NAME}; --pycv-plugin names another")
        found = f"./{PLUGIN_NAME}"
    path = " ".join(path_word(piece) for piece in str(found).split(" "))
    if " " in path:
        path = "{" + path + "}"  # LOAD, unlike PCAVARS, honours braces
    script.lines.append(f"LOAD FILE={path}")
