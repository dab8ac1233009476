"""What the columns of a COLVAR file are, by their names: variables, biases, or bookkeeping."""

from collections.abc import Sequence

import numpy as np

from pcavars.formats.colvar import WALKER_COLUMNS, Colvar
from pcavars.support.errors import PcavarsError, listing

# Our inputs print this column, in kJ/mol, where PLUMED's energies are in another unit.
ENERGY_UNIT_COLUMN = "energy_unit"
OPES_COMPONENTS = ("zed", "neff", "nker", "nlker")
_OF_BIASES = ("bias", "rbias", "rct", "work", "force2", "acc", "maxbias", "transbias", "pace", *OPES_COMPONENTS)
_BOOKKEEPING = ("time", "weight", "logweight", "logweights", *WALKER_COLUMNS)
_ENDINGS = ("_bias", "_cntr", "_work", "_kappa", ENERGY_UNIT_COLUMN, "steer_centre")


def variable_columns(names: Sequence[str]) -> tuple[str, ...]:
    """Those that describe the system, each once."""

    def is_variable(name: str) -> bool:
        is_of_bias = name.rpartition(".")[2] in _OF_BIASES and ("." in name or name.endswith("bias"))
        return not (is_of_bias or name.lower() in _BOOKKEEPING or name.endswith(_ENDINGS))

    return tuple(dict.fromkeys(filter(is_variable, names)))


def bias_components(names: Sequence[str]) -> dict[str, dict[str, str]]:
    """For each label with a bias column: its components, and their columns. A lone ``bias`` has the label ""."""
    components: dict[str, dict[str, str]] = {}
    for name in dict.fromkeys(names):
        label, _, component = name.rpartition(".")
        if not label and name.endswith("_bias"):  # a scalar of the user's own
            label, component = name, "bias"
        components.setdefault(label, {})[component] = name
    return {label: own for label, own in components.items() if any(map(_is_energy, own))}


def labels_without_energy(names: Sequence[str]) -> list[str]:
    """Biases that show in their other columns only."""
    labels = [name.rpartition(".")[0] for name in names if name.rpartition(".")[2] in _OF_BIASES and "." in name]
    return [label for label in dict.fromkeys(labels) if label not in bias_components(names)]


def energy_columns(components: dict[str, str]) -> list[str]:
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


def _is_energy(component: str) -> bool:
    return component in ("bias", "rbias") or component.endswith("_bias")
