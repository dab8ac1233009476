"""The text of a whole PLUMED input: header, the user's own lines, variable, biases and output."""

import math
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pcavars.cv.model.fingerprint import Fingerprint, variable_digest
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
from pcavars.plumed.biases.settings import BiasSettings
from pcavars.plumed.biases.steering import describe_pull
from pcavars.plumed.biases.training import TrainingRange
from pcavars.plumed.biases.variables import BiasableVariables
from pcavars.plumed.inputs.header import header_lines
from pcavars.plumed.inputs.included import IncludedInput
from pcavars.support.errors import PcavarsError, collected_warnings, listing
from pcavars.support.limits import require_counts

ACTIONS = ("stock", "pcavars", "pcarmsd", "python")
_BIASED_PRINT_STRIDE = 100  # steps, by default
_LEAST_FLUSH_STRIDE = 10  # steps: rows that come faster are not each worth a write to disk
_FALLBACK_FLUSH_STRIDE = 100  # steps, where neither the hills nor the rows give one


@dataclass(frozen=True)
class InputSettings:
    """All that decides the text of an input, apart from its CV.

    Attributes:
        action: Which of the `ACTIONS` computes the CV.
        prefix: What goes before all our labels and output files.
        stride: The steps from one printed row to the next, or None for the default.
        units: PLUMED's UNITS.
        included: The user's own input, which goes before our lines.
        locate: Turns the name of a file that the input reads into the path that the input uses for it.
        unique_names: Name those files after their content, as `stock`, a prefix and other length units do anyway.
        plugin: The path of the PYCV plugin, or None to search for it.
        portable: Write no absolute paths.
        bias: The biases.
        spreads: The training range of each variable, by label, from which the biases take their defaults.
        start: The value of each variable, by label, in the structure from which the run starts, if one is given.
        continued: The folder of the run that the input continues, or None if it starts a run.
    """

    action: str = "pcavars"
    prefix: str = ""
    stride: int | None = None
    units: Units = field(default_factory=Units)
    included: IncludedInput | None = None
    locate: Callable[[str], str] = str
    unique_names: bool = False
    plugin: str | None = None
    portable: bool = False
    bias: BiasSettings = field(default_factory=BiasSettings)
    spreads: Mapping[str, TrainingRange] = field(default_factory=dict)
    start: Mapping[str, float] = field(default_factory=dict)
    continued: Path | None = None

    def __post_init__(self) -> None:
        if self.action not in ACTIONS:
            raise PcavarsError(f"expected an action among {listing(ACTIONS)}; found {self.action!r}")
        require_counts(stride=self.stride)

    @property
    def restarts(self) -> bool:
        """Whether the input continues a run."""
        return self.continued is not None

    @property
    def colvar(self) -> str:
        """The name of the file that the input prints to, before the number of any window or walker."""
        return f"{self.prefix}COLVAR"


class ComposedInputs(NamedTuple):
    """The inputs of one run, before anything is written to disk.

    Attributes:
        texts: The text of each input.
        numbered: Whether there is one for each window or walker, rather than a single one.
        files: The content of each file that must be written for them, by name.
        action_count: How many actions the CV takes.
        fingerprint: What a continuation must share with the run's first input; None without a bias.
        pull: The sentences that say where steering starts and ends; empty for any other input.
    """

    texts: list[str]
    numbered: bool
    files: dict[str, str]
    action_count: int
    fingerprint: Fingerprint | None
    pull: str


def compose_inputs(source: Model | Reference, file: Path | None, settings: InputSettings) -> ComposedInputs:
    """Return the PLUMED inputs that compute, bias and print the CV `source`. Nothing is written to disk.

    `file` is the model.npz or the reference file that holds the CV, if there is one.
    """
    script = _empty_script(settings)
    included = settings.included
    if included is not None:
        included.require_arguments(asked_arguments(source, settings.prefix))
        if not settings.restarts:
            included.refuse_restart()
        script.labels += included.labels
        script.reads += included.relative_files
    included_label_count = len(script.labels)
    _add_variable(script, source, file, settings)
    action_count = len(script.labels) - included_label_count

    biaser = Biaser(settings.bias, BiasableVariables(scalar_names(source), settings.spreads, settings.start))
    fingerprint = _fingerprint(source, biaser, settings)
    numbered = biaser.n_numbered_inputs > 0
    texts = [
        _finish_input(source, deepcopy(script), biaser, settings, fingerprint, member)
        for member in range(max(biaser.n_numbered_inputs, 1))
    ]
    biaser.warn_of_doubtful_widths()
    pull = describe_pull(settings.bias, biaser.variables) if settings.bias.main == "steer" else ""
    return ComposedInputs(texts, numbered, script.files, action_count, fingerprint, pull)


def flush_lines(lines: list[str], stride: int) -> list[str]:
    """Return the FLUSH lines for the end of an input with these `lines`, which prints every `stride` steps.

    PLUMED buffers its output, so a killed job would lose hills and leave half a line. At the end of the input they
    come last in a step. An input without a bias gets none.
    """
    biases = [statement for statement in own_statements(lines) if is_bias(statement)]
    if not biases:
        return []
    paces = [keyword(statement, "PACE") for statement in biases]
    intervals = {int(pace) for pace in paces if is_count(pace) and int(pace) != 0}
    if stride >= _LEAST_FLUSH_STRIDE:
        intervals.add(stride)
    if not intervals:
        intervals.add(_FALLBACK_FLUSH_STRIDE)
    flushes = ["# So that a killed job loses no hill, and leaves no half of a line."]
    for interval in sorted(intervals):
        is_covered = any(interval % other == 0 for other in intervals - {interval})
        if not is_covered:
            flushes.append(f"FLUSH STRIDE={interval}")
    return flushes


def _empty_script(settings: InputSettings) -> Script:
    """Return a script without lines, which has the prefix, the units and the naming of files of these settings."""
    unique_names = (
        settings.unique_names or settings.action == "stock" or bool(settings.prefix) or settings.units.length != 1
    )
    return Script(settings.prefix, settings.locate, settings.units, unique_names)


def _add_variable(script: Script, source: Model | Reference, file: Path | None, settings: InputSettings) -> None:
    """Add the actions that compute the scores and the residual of `source`, which is stored in `file`, if anywhere."""
    if isinstance(source, Model) and settings.action != "python":
        add_model(script, source, settings.action)
    elif file is None:
        raise PcavarsError("the Python CV reads its model from a file. Call write_folder first, and pass that folder")
    elif settings.action == "python":
        add_python_cv(script, source, file, settings.plugin, settings.portable)
    elif settings.action == "pcavars":
        assert isinstance(source, Reference)
        meaning = meaning_of(source)
        if not all(map(LABEL.fullmatch, meaning.argument_keys)):
            raise PcavarsError(f"{file}: expected PLUMED labels as arguments, found {listing(meaning.argument_keys)}")
        add_reference(script, meaning, path_word(script.path_to(file.name)))
    else:
        raise PcavarsError(
            f"--action {settings.action} cannot read a PCAVARS file. First run: pcavars convert {file} -o DIR"
        )


def _fingerprint(source: Model | Reference, biaser: Biaser, settings: InputSettings) -> Fingerprint | None:
    """Return the digests of the CV and of the bias, by which a continuation knows its run; None without a bias."""
    bias = settings.bias
    units = settings.units
    if not bias.kinds:
        return None
    # The bias as the run's first input has it, so that each continuation gets the same digest.
    first_script = Script(settings.prefix, units=units)
    with collected_warnings():  # the input itself gives them
        biaser.add(first_script, member=0, earlier_colvar=None)
    statements = list(read_statements(first_script.lines, Path()))
    label = settings.prefix + bias.label

    context = [keyword(statement, "ARG") for statement in statements if label_of(statement) == label]
    context.append(number(units.energy))
    arguments = asked_arguments(source, settings.prefix)
    if arguments:
        context.append(number(units.length))
        if settings.included is not None:
            context += settings.included.definitions(arguments)

    flags = bias.flags()
    unit_names = [word.partition("=")[2] for word in units.line.split()[1:]]
    if unit_names:
        flags += f" --units {','.join(unit_names)}"
    return Fingerprint(label, variable_digest(source, context), short_digest("\n".join(statements).encode()), flags)


def _finish_input(
    source: Model | Reference,
    script: Script,
    biaser: Biaser,
    settings: InputSettings,
    fingerprint: Fingerprint | None,
    member: int,
) -> str:
    """Add the biases and the output to a script that defines the CV, and return the whole text of that input.

    Args:
        source: The CV.
        script: The lines that compute it. This function changes them.
        biaser: The writer of the biases.
        settings: The settings of the input.
        fingerprint: The run's fingerprint, for the header.
        member: The number of the input's window or walker, from 0. Its outputs end in that, if there are several.
    """
    suffix = f".{member}" if biaser.n_numbered_inputs else ""
    earlier_colvar = None if settings.continued is None else settings.continued / settings.colvar
    printed = [script.prefix + name for name in (*scalar_names(source), "residual")]
    printed += biaser.add(script, member, earlier_colvar)

    users_part = Script()
    included = settings.included
    if included is not None:
        included.refuse_clashes(script)
        users_lines, users_values = included.lines(settings.colvar, suffix)
        users_part.comment(f"From {included.file.name}:")
        users_part.lines += [*users_lines, ""]
        if included.loads_plugins and settings.bias.kinds:
            printed.append("*.bias")  # a plugin's bias has a name that we do not know
        printed += filter(LABEL.fullmatch, asked_arguments(source, script.prefix))
        printed += users_values
    if script.units.energy != 1 and any(name.endswith(".bias") for name in printed):
        script.comment("The energy unit in kJ/mol. A COLVAR file does not tell it otherwise, and reweighting needs it.")
        printed.append(script.custom(ENERGY_UNIT_COLUMN, printed[:1], f"{number(script.units.energy)}+0*x"))

    header = header_lines(source, script, settings.action, settings.bias, settings.restarts, fingerprint)
    body = [*users_part.lines, *script.lines]
    stride = _print_stride(settings)
    columns = ",".join(dict.fromkeys(printed))
    print_line = f"PRINT ARG={columns} STRIDE={stride} FILE={settings.colvar}{suffix} FMT=%.10g"
    return "\n".join([*header, "", *body, "", print_line, *flush_lines(body, stride), ""])


def _print_stride(settings: InputSettings) -> int:
    """Return the steps from one printed row to the next: the user's `--stride`, or else the default."""
    if settings.stride:
        return settings.stride
    default = _BIASED_PRINT_STRIDE if settings.bias.kinds else 1
    if settings.included is None:
        return default
    # So that the included input still prints every row that it did alone.
    return math.gcd(default, *settings.included.print_strides(settings.colvar))
