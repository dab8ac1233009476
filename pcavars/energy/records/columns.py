"""What the columns of a COLVAR file are, by their names: variables, biases, or bookkeeping."""

from collections.abc import Mapping, Sequence

import numpy as np

from pcavars.io.formats.tables.column_titles import ENERGY_UNIT_COLUMN, CaselessNames, is_counter, split_title
from pcavars.io.formats.tables.colvar import WALKER_COLUMNS, Colvar
from pcavars.support.errors import PcavarsError, listing

# Our inputs print this column, in kJ/mol, where PLUMED's energies are in another unit.
OPES_COMPONENTS = ("zed", "neff", "nker", "nlker")
_OF_BIASES = ("bias", "rbias", "rct", "work", "force2", "acc", "maxbias", "transbias", "pace", *OPES_COMPONENTS)
_BOOKKEEPING = ("time", "weight", "logweight", "logweights", *WALKER_COLUMNS)
_TRACES = ("_bias", "_cntr", "_fict", "_coupling", "_biasforce")
_ENDINGS = ("_bias", "_cntr", "_work", "_kappa", ENERGY_UNIT_COLUMN, "steer_centre")


def variable_columns(names: Sequence[str]) -> tuple[str, ...]:
    """Those that describe the system, each once."""
    is_spreadsheet = isinstance(names, CaselessNames)  # in PLUMED's own tables, 'step' can be a variable's label

    def is_variable(name: str) -> bool:
        if is_spreadsheet and is_counter(name):
            return False
        name = split_title(name)[0] if is_spreadsheet else name  # a copy in another unit
        is_of_bias = name.rpartition(".")[2] in _OF_BIASES and ("." in name or name.endswith("bias"))
        return not (is_of_bias or name.lower() in _BOOKKEEPING or name.endswith(_ENDINGS))

    return tuple(dict.fromkeys(filter(is_variable, names)))


def components_by_label(names: Sequence[str]) -> dict[str, dict[str, str]]:
    """For each label its components, and their columns. A user's own scalar, such as total_bias, is its own label."""
    components: dict[str, dict[str, str]] = {}
    for name in dict.fromkeys(names):
        label, dot, component = name.partition(".")
        if dot or name == "bias" or name.endswith("_bias"):
            components.setdefault(label, {})[component or "bias"] = name
        elif name in ("rbias", "rct"):
            components.setdefault("bias", {})[name] = name
    return components


def bias_components(names: Sequence[str]) -> dict[str, dict[str, str]]:
    """The same for the labels that have a column which only a bias prints."""
    groups = components_by_label(names).items()
    return {
        label: components
        for label, components in groups
        if any(part in _OF_BIASES or part.endswith(_TRACES) for part in components)
    }


def energy_columns(components: Mapping[str, str]) -> list[str]:
    """The columns that add up to one action's energy. BIASVALUE prints it twice: whole, and by argument."""
    if "bias" in components:
        return [components["bias"]]
    return [name for component, name in components.items() if component.endswith("_bias")]


def energy_unit(table: Colvar) -> float | None:
    """The unit of the table's energies in kJ/mol, if a column of ours tells it."""
    slots = [slot for slot, name in enumerate(table.names) if name.endswith(ENERGY_UNIT_COLUMN)]
    units = np.unique(table.values[:, slots])
    if len(units) > 1 or not (units > 0).all():
        raise PcavarsError(f"{table.file}: expected one energy unit, found {listing(units)}. Split the file by run")
    return float(units[0]) if len(units) else None
