"""Reading a run's biases in turn: each by the rule of its type, unless --keep or --bias-column says otherwise."""

from collections.abc import Sequence

from pcavars.energy.biases.keywords import FOR_WEIGHTS, obstacle
from pcavars.energy.biases.kind import Bias, BiasReader, BiasReading
from pcavars.energy.biases.static import BiasValue, StaticBias
from pcavars.energy.records.columns import energy_columns
from pcavars.energy.records.record import RunRecord
from pcavars.io.formats.language.action import FORMULAS, Action, selects
from pcavars.io.formats.language.plumed_input import needed_labels
from pcavars.support.errors import PcavarsError, listing


def read_biases(
    record: RunRecord, readers: Sequence[BiasReader], thermal_energy: float
) -> tuple[list[Bias], RunRecord, list[str]]:
    """Read each bias of a run, from the record that the one before it has left. kT is in the run's unit.

    Returns:
        The biases; the last record, with all columns that were joined for them; and the assumptions made.
    """
    request = record.request
    named_columns = [_named_columns(reader) for reader in readers]
    claimed = [name for columns in named_columns for name in columns]
    record.table.slots([name for name in request.columns if name not in claimed])  # raises for a missing column
    own_sums = [name for name in claimed if "." not in name]  # a column of the user's own may add up any biases
    biases = []
    assumptions: list[str] = []
    for reader, columns in zip(readers, named_columns, strict=True):
        reader = reader.on(record)
        is_passed_over = bool(request.columns) and not columns and reader.printed_energy() is not None
        if request.keeps(reader.action):
            biases.append(reader.kept())
        elif own_sums and not columns:
            assumptions.append(f"{reader.action.title} is taken to be part of {listing(own_sums)}.")
        else:
            if columns:
                reading = _read_named(reader, columns, thermal_energy)
            elif is_passed_over:
                reading = _read_passed_over(reader, thermal_energy)
            else:
                reading = _read_by_type(reader, thermal_energy, is_alone=len(readers) == 1)
            biases.append(reading.bias)
            assumptions += reading.assumptions
            record = reading.record
    return biases, record, assumptions


def _named_columns(reader: BiasReader) -> list[str]:
    """Return those columns of one bias that --bias-column names. A static bias's may be one that can be computed."""
    named = reader.record.request.columns
    if not named:
        return []
    own = set(reader.components.values())
    if isinstance(reader, StaticBias):
        own.add(f"{reader.action.label}.bias")
    return [name for name in named if name in own]


def _read_named(reader: BiasReader, columns: Sequence[str], thermal_energy: float) -> BiasReading:
    """Read a bias whose `columns` --bias-column names: as their sum, or by its type if that is all of a static bias."""
    if isinstance(reader, StaticBias) and set(columns) >= set(energy_columns(reader.components)):
        return reader.read(thermal_energy)
    return reader.read_columns(columns)


def _read_passed_over(reader: BiasReader, thermal_energy: float) -> BiasReading:
    """Read a printed bias that --bias-column does not name. A static one stays in the result, and others raise."""
    if isinstance(reader, StaticBias):
        reading = reader.read(thermal_energy)  # raises for steering
        return reading._replace(bias=reader.kept(", as --bias-column does not name it"))
    if not reader.is_static:
        raise reader.refusal("acted on the run, and --bias-column leaves it out", "Name its column too, or name none")
    return _read_by_type(reader, thermal_energy)  # the spring of an extended variable stays out anyway


def _read_by_type(reader: BiasReader, thermal_energy: float, is_alone: bool = False) -> BiasReading:
    """Read a bias by the rule of its type. If that fails, the error points to any printed formula of its energy.

    `is_alone` says that it is the run's only bias.
    """
    action = reader.action
    if isinstance(reader, BiasValue) and reader.record.unit.natural and not is_alone:
        raise reader.refusal(
            "may be a bias, or the model's own potential, as is usual in natural units",
            f"If it is a bias, name the columns of all biases with --bias-column, {action.label}.bias too",
        )
    if problem := obstacle(action, FOR_WEIGHTS):
        raise reader.refusal(problem, f"--bias-column {action.label or 'LABEL'}.bias reweights by its printed energy")
    try:
        return reader.read(thermal_energy)
    except PcavarsError as error:
        # A subclass says that the input does not fit the table, and must reach the caller as it is.
        if type(error) is PcavarsError and (column := _printed_formula_of(action, reader.record)):
            raise PcavarsError(f"{error}. If {column} adds up all biases, name it with --bias-column") from None
        raise


def _printed_formula_of(bias: Action, record: RunRecord) -> str | None:
    """Return the name of a column that is computed from a bias's energy, or None. Its centre or work does not count."""
    if record.description is None:
        return None
    formulas = record.description.named(*FORMULAS)
    takers = {formula.label for formula in formulas if _takes_energy(formula, bias)}
    for formula in formulas:
        if formula.label not in record.table.names:
            continue
        if takers & needed_labels(record.description.statements, [formula.label]):
            return formula.label
    return None


def _takes_energy(formula: Action, bias: Action) -> bool:
    """Tell whether a COMBINE or a CUSTOM has the bias or rbias component of the action `bias` as an argument."""
    energies = (f"{bias.label}.bias", f"{bias.label}.rbias")
    return any(selects(argument, energy) for argument in formula.arguments for energy in energies)
