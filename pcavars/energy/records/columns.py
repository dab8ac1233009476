"""What the columns of a COLVAR file are, by their names: variables, biases, or bookkeeping."""

from collections.abc import Mapping, Sequence

import numpy as np

from pcavars.io.formats.tables.column_titles import ENERGY_UNIT_COLUMN, CaselessNames, is_counter, split_title
from pcavars.io.formats.tables.colvar import WALKER_COLUMNS, Colvar
from pcavars.io.timeline import as_index
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing

OPES_COMPONENTS = ("zed", "neff", "nker", "nlker")
# Only a bias prints a component with one of these names, or with one of these endings.
_BIAS_COMPONENTS = ("bias", "rbias", "rct", "work", "force2", "acc", "maxbias", "transbias", "pace", *OPES_COMPONENTS)
_BIAS_COMPONENT_ENDINGS = ("_bias", "_cntr", "_fict", "_coupling", "_biasforce")
# A column with one of these names, or with one of these endings, does not describe the system.
_BOOKKEEPING = ("time", "weight", "logweight", "logweights", *WALKER_COLUMNS)
_BOOKKEEPING_ENDINGS = ("_bias", "_cntr", "_work", "_kappa", ENERGY_UNIT_COLUMN, "steer_centre")
RESTRAINED_PREFIX = "restrained."  # of the copies of umbrella windows' CVs that a table keeps beside its weights


def variable_columns(names: Sequence[str]) -> tuple[str, ...]:
    """Return the names of the columns that describe the system, and not a bias or the bookkeeping, each once."""
    is_spreadsheet = isinstance(names, CaselessNames)
    return tuple(dict.fromkeys(name for name in names if _is_variable(name, is_spreadsheet)))


def _is_variable(name: str, is_spreadsheet: bool) -> bool:
    """Tell by its name whether a column describes the system, and not a bias or the bookkeeping."""
    if is_spreadsheet:
        if is_counter(name):  # in PLUMED's own tables, 'step' can be a variable's label
            return False
        name = split_title(name)[0]  # it may be a copy of a column in another unit
    if name.startswith(RESTRAINED_PREFIX):
        return False
    component = name.rpartition(".")[2]
    if component in _BIAS_COMPONENTS and ("." in name or name.endswith("bias")):
        return False
    return name.lower() not in _BOOKKEEPING and not name.endswith(_BOOKKEEPING_ENDINGS)


def components_by_label(names: Sequence[str]) -> dict[str, dict[str, str]]:
    """Group the names of columns by label and component, as in {"metad": {"rbias": "metad.rbias"}}.

    A user's own scalar, such as total_bias, is a label of its own with the one component "bias".
    """
    components: dict[str, dict[str, str]] = {}
    for name in dict.fromkeys(names):
        label, dot, component = name.partition(".")
        if dot or name == "bias" or name.endswith("_bias"):
            components.setdefault(label, {})[component or "bias"] = name
        elif name in ("rbias", "rct"):
            components.setdefault("bias", {})[name] = name
    return components


def bias_components(names: Sequence[str]) -> dict[str, dict[str, str]]:
    """Group the columns of the biases by label and component, as in {"metad": {"rbias": "metad.rbias"}}.

    A label counts as that of a bias if it has a component which only a bias prints.
    """
    return {
        label: components
        for label, components in components_by_label(names).items()
        if any(map(_is_bias_component, components))
    }


def _is_bias_component(component: str) -> bool:
    """Tell whether only a bias prints a component of this name."""
    return component in _BIAS_COMPONENTS or component.endswith(_BIAS_COMPONENT_ENDINGS)


def energy_columns(components: Mapping[str, str]) -> list[str]:
    """Return the columns that add up to one action's energy, given all of its columns by component.

    BIASVALUE prints its energy twice: whole, and by argument. Then only the whole counts.
    """
    if "bias" in components:
        return [components["bias"]]
    return [name for component, name in components.items() if component.endswith("_bias")]


def energy_unit(table: Colvar) -> float | None:
    """Return the unit of a table's energies in kJ/mol, or None if no column states it.

    Our inputs print such a column where PLUMED's energies are in another unit than kJ/mol.
    """
    slots = [slot for slot, name in enumerate(table.names) if name.endswith(ENERGY_UNIT_COLUMN)]
    units = np.unique(table.values[:, slots])
    if len(units) == 0:
        return None
    if len(units) > 1 or not units[0] > 0:
        raise PcavarsError(f"{table.file}: expected one energy unit, found {listing(units)}. Split the file by run")
    return float(units[0])


def finite_column(table: Colvar, rows: Ints, name: str) -> Floats:
    """Return a whole column (T,) of a table, and raise if it is NaN or infinite in one of the rising `rows`."""
    values = table.column(name)
    is_bad = ~np.isfinite(values[as_index(rows)])
    if is_bad.any():
        raise PcavarsError(
            f"{table.file}: {name} is NaN or infinite in row {rows[is_bad.argmax()]} (from 0). "
            "The run may have blown up: cut the file before that row"
        )
    return values
