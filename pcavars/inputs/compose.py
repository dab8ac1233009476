"""A whole PLUMED input: header, variable, biases and output."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pcavars.inputs.biases import Biaser, BiasSettings
from pcavars.inputs.native import add_model
from pcavars.inputs.pcavars_lines import add_reference
from pcavars.inputs.python_lines import add_python_cv
from pcavars.inputs.script import LABEL, Script, path_word
from pcavars.inputs.training import Spread
from pcavars.model.model import Model
from pcavars.model.variable import scalar_names
from pcavars.reference.reference import Reference, meaning_of
from pcavars.reference.versions import NEW, VERSION_NAMES
from pcavars.support.errors import PcavarsError, listing, require_positive

_METHOD_NAMES = {
    "pca": "principal component",
    "tica": "tICA component",
    "modes": "normal mode",
    "direction": "direction",
    "imported": "imported mode",
}


@dataclass(frozen=True)
class InputSettings:
    """locate: a file's name in the source's folder to the path that the input uses. portable: no absolute paths."""

    action: str = "pcavars"
    version: str = NEW
    prefix: str = ""
    stride: int | None = None
    locate: Callable[[str], str] = str
    plugin: str | None = None
    portable: bool = False
    bias: BiasSettings = field(default_factory=BiasSettings)
    spreads: Mapping[str, Spread] = field(default_factory=dict)


class Inputs(NamedTuple):
    """One text, or one for each umbrella window; and the files that they read, by their names in the model folder."""

    texts: list[str]
    files: dict[str, str]


def write_inputs(source: Model | Reference, file: Path, settings: InputSettings) -> Inputs:
    """`file` is the model.npz or the reference file that holds the source."""
    require_positive(stride=settings.stride)
    variable = Script(settings.version, settings.prefix, settings.locate)
    if settings.action == "python":
        add_python_cv(variable, source, file, settings.plugin, settings.portable)
    elif isinstance(source, Model):
        add_model(variable, source, settings.action)
    elif settings.action == "pcarmsd":
        raise PcavarsError(f"PCARMSD cannot read a PCAVARS file. First run: pcavars convert {file} -o DIR")
    elif not all(map(LABEL.fullmatch, meaning_of(source).argument_keys)):
        raise PcavarsError(
            f"{file}: expected PLUMED labels as arguments, found {listing(meaning_of(source).argument_keys)}"
        )
    else:
        add_reference(variable, meaning_of(source), path_word(settings.locate(file.name)))
    names = scalar_names(source)
    biaser = Biaser(settings.bias, names, settings.spreads)
    windows = biaser.window_count if "umbrella" in settings.bias.kinds else 0
    texts = []
    for window in range(windows or 1):
        script = deepcopy(variable)
        printed = [script.prefix + name for name in (*names, "residual")] + biaser.add(script, window)
        stride = settings.stride or (100 if settings.bias.kinds else 1)
        colvar = f"{script.prefix}COLVAR" + (f".{window}" if windows else "")
        script.lines += ["", f"PRINT ARG={','.join(printed)} STRIDE={stride} FILE={colvar} FMT=%.10g"]
        texts.append("\n".join([*_header(source, script), "", *script.lines, ""]))
    return Inputs(texts, variable.files)


def _header(source: Model | Reference, script: Script) -> list[str]:
    header = Script(script.version)
    if isinstance(source, Model):
        weighted = "mass-weighted " if source.mass_weighted else ""
        what = f"{source.n_components} {weighted}{_METHOD_NAMES[source.method]}(s)"
    else:
        what = f"the projections of {Path(source.name).name}"
    header.comment(f"Written by pcavars for {VERSION_NAMES[script.version]}: {what}, and the residual.")
    header.comment(f"Needs beyond a default build: {', '.join(dict.fromkeys(script.modules)) or 'no module'}.")
    header.comment("Lengths are in nm and energies in kJ/mol: do not change PLUMED's UNITS.")
    return header.lines
