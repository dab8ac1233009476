"""The text of a whole PLUMED input: header, the user's own lines, variable, biases and output."""

import math
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import scalar_names
from pcavars.cv.reference.feature_lines import asked_arguments
from pcavars.cv.reference.reference import Reference, meaning_of
from pcavars.energy.biases.types import is_bias
from pcavars.io.formats.language.plumed_input import Units, keyword, label_of, own_statements, read_statements
from pcavars.io.formats.language.script import LABEL, Script, number, path_word, short_digest
from pcavars.io.formats.tables.column_titles import ENERGY_UNIT_COLUMN
from pcavars.io.formats.text import is_count
from pcavars.plumed.actions.native import add_model
from pcavars.plumed.actions.pcavars import add_reference
from pcavars.plumed.actions.python import add_python_cv
from pcavars.plumed.biases.biaser import Biaser
from pcavars.plumed.biases.settings import BiasSettings, Variables
from pcavars.plumed.biases.training import TrainingRange
from pcavars.plumed.inputs.fingerprint import Fingerprint, variable_digest
from pcavars.plumed.inputs.header import header_lines
from pcavars.plumed.inputs.included import Included
from pcavars.support.errors import PcavarsError, collected_warnings, listing
from pcavars.support.limits import require_counts

ACTIONS = ("stock", "pcavars", "pcarmsd", "python")
_LEAST_FLUSHED = 10  # steps: rows that come faster are not each worth a write to disk


@dataclass(frozen=True)
class InputSettings:
    """locate: a file's name to the path that the input uses. portable: no absolute paths.

    unique_names: name files after their content, which `stock`, a prefix and other lengths do anyway.
    continued: the folder of the run that the input continues.
    """

    action: str = "pcavars"
    prefix: str = ""
    stride: int | None = None
    units: Units = field(default_factory=Units)
    included: Included | None = None
    locate: Callable[[str], str] = str
    unique_names: bool = False
    plugin: str | None = None
    portable: bool = False
    bias: BiasSettings = field(default_factory=BiasSettings)
    spreads: Mapping[str, TrainingRange] = field(default_factory=dict)
    continued: Path | None = None

    def __post_init__(self) -> None:
        if self.action not in ACTIONS:
            raise PcavarsError(f"expected an action among {listing(ACTIONS)}; found {self.action!r}")
        require_counts(stride=self.stride)


class Inputs(NamedTuple):
    """One text, or if `numbered` one for each window or walker; and the `files` to write for them, by name.

    actions: how many the variable takes. run: what a continuation must share with the run's first input.
    """

    texts: list[str]
    numbered: bool
    files: dict[str, str]
    actions: int
    run: Fingerprint | None


def write_inputs(source: Model | Reference, file: Path | None, settings: InputSettings) -> Inputs:
    """`file` is the model.npz or the reference file that holds the source, if there is one."""
    unique = settings.unique_names or settings.action == "stock" or bool(settings.prefix) or settings.units.length != 1
    variable = Script(settings.prefix, settings.locate, settings.units, unique)
    if (included := settings.included) is not None:
        included.require(asked_arguments(source, settings.prefix), restart=settings.continued is not None)
        variable.labels += included.labels
        variable.reads += included.relative_files
    inherited = len(variable.labels)
    _add_variable(variable, source, file, settings)
    biaser = Biaser(settings.bias, Variables(scalar_names(source), settings.spreads))
    run = _fingerprint(source, biaser, settings)
    suffixes = [f".{member}" for member in range(biaser.members)] or [""]
    texts = [_text(source, deepcopy(variable), biaser, settings, run, *member) for member in enumerate(suffixes)]
    return Inputs(texts, biaser.members > 0, variable.files, len(variable.labels) - inherited, run)


def _add_variable(script: Script, source: Model | Reference, file: Path | None, settings: InputSettings) -> None:
    if isinstance(source, Model) and settings.action != "python":
        return add_model(script, source, settings.action)
    if file is None:
        raise PcavarsError("the Python CV reads its model from a file. Call write_folder first, and pass that folder")
    if settings.action == "python":
        return add_python_cv(script, source, file, settings.plugin, settings.portable)
    if settings.action != "pcavars":
        raise PcavarsError(
            f"--action {settings.action} cannot read a PCAVARS file. First run: pcavars convert {file} -o DIR"
        )
    assert isinstance(source, Reference)
    meaning = meaning_of(source)
    if not all(map(LABEL.fullmatch, meaning.argument_keys)):
        raise PcavarsError(f"{file}: expected PLUMED labels as arguments, found {listing(meaning.argument_keys)}")
    add_reference(script, meaning, path_word(script.path_to(file.name)))


def _fingerprint(source: Model | Reference, biaser: Biaser, settings: InputSettings) -> Fingerprint | None:
    bias, units = settings.bias, settings.units
    if not bias.kinds:
        return None
    first = Script(settings.prefix, units=units)
    with collected_warnings():  # the input itself gives them
        biaser.add(first, 0, None)
    actions = list(read_statements(first.lines, Path()))
    label = settings.prefix + (bias.main or "wall").removesuffix("-explore")
    context = [keyword(action, "ARG") for action in actions if label_of(action) == label] + [number(units.energy)]
    if arguments := asked_arguments(source, settings.prefix):
        context.append(number(units.length))
        context += () if settings.included is None else settings.included.definitions(arguments)
    names = [word.partition("=")[2] for word in units.line.split()[1:]]
    flags = bias.flags() + (f" --units {','.join(names)}" if names else "")
    return Fingerprint(label, variable_digest(source, context), short_digest("\n".join(actions).encode()), flags)


def _text(
    source: Model | Reference,
    script: Script,
    biaser: Biaser,
    settings: InputSettings,
    run: Fingerprint | None,
    member: int,
    suffix: str,
) -> str:
    """Finish a script that has the variable, for one window or walker, whose outputs end in `suffix`."""
    colvar, included = f"{script.prefix}COLVAR", settings.included
    printed = [script.prefix + name for name in (*scalar_names(source), "residual")]
    printed += biaser.add(script, member, None if settings.continued is None else settings.continued / colvar)
    scratch = Script()
    if included is not None:
        included.refuse_clashes(script)
        lines, its_values = included.lines(colvar, suffix)
        scratch.comment(f"From {included.file.name}:")
        scratch.lines += [*lines, ""]
        # A plugin's bias has a name that we do not know.
        if included.loads_plugins and settings.bias.kinds:
            printed.append("*.bias")
        printed += [*filter(LABEL.fullmatch, asked_arguments(source, script.prefix)), *its_values]
    if script.units.energy != 1 and any(name.endswith(".bias") for name in printed):
        script.comment("The energy unit in kJ/mol. A COLVAR file does not tell it otherwise, and reweighting needs it.")
        printed.append(script.custom(ENERGY_UNIT_COLUMN, printed[:1], f"{number(script.units.energy)}+0*x"))
    stride = settings.stride or (100 if settings.bias.kinds else 1)
    if included is not None and not settings.stride:  # so that it still prints every row that it did alone
        stride = math.gcd(stride, *included.strides(colvar))
    output = [f"PRINT ARG={','.join(dict.fromkeys(printed))} STRIDE={stride} FILE={colvar}{suffix} FMT=%.10g"]
    output += flush_lines([*scratch.lines, *script.lines], stride)
    header = header_lines(source, script, settings.action, settings.bias, settings.continued is not None, run)
    return "\n".join([*header, "", *scratch.lines, *script.lines, "", *output, ""])


def flush_lines(lines: list[str], stride: int) -> list[str]:
    """PLUMED buffers its output, so a killed job would lose hills and leave half a line. They come last in a step."""
    biases = [statement for statement in own_statements(lines) if is_bias(statement)]
    if not biases:
        return []
    paces = {int(pace) for statement in biases if is_count(pace := keyword(statement, "PACE")) and int(pace)}
    strides = paces | ({stride} if stride >= _LEAST_FLUSHED else set() if paces else {100})
    needed = sorted(stride for stride in strides if not any(stride % other == 0 for other in strides - {stride}))
    return [
        "# So that a killed job loses no hill, and leaves no half of a line.",
        *(f"FLUSH STRIDE={stride}" for stride in needed),
    ]
