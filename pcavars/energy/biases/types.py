"""The one table from PLUMED's actions to the types of bias. A new kind of bias takes one class and one row here."""

from pcavars.energy.biases.kind import BiasReader
from pcavars.energy.biases.metadynamics import Metadynamics, ParallelBias
from pcavars.energy.biases.opes import Opes, OpesExpanded
from pcavars.energy.biases.static import (
    BiasValue,
    ExtendedSpring,
    ExternalGrid,
    MulticolvarWall,
    Restraint,
    StaticBias,
    Steering,
    UnknownBias,
    Wall,
)
from pcavars.energy.records.columns import bias_components
from pcavars.energy.records.description import RunDescription
from pcavars.io.formats.language.action import Action, parse_action
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.support.errors import PcavarsError

_FAINT = 1e-20  # our inputs take a periodic difference with a restraint whose slope is under this

TYPES: dict[str, type[BiasReader]] = {
    "RESTRAINT": Restraint,
    "LOWER_WALLS": Wall,
    "UPPER_WALLS": Wall,
    "LWALLS": MulticolvarWall,
    "UWALLS": MulticolvarWall,
    "BIASVALUE": BiasValue,
    "EXTERNAL": ExternalGrid,
    "FUNNEL": StaticBias,
    "METAD": Metadynamics,
    "PBMETAD": ParallelBias,
    "OPES_METAD": Opes,
    "OPES_METAD_EXPLORE": Opes,
    "OPES_EXPANDED": OpesExpanded,
    "EXTENDED_LAGRANGIAN": ExtendedSpring,
    "MOVINGRESTRAINT": Steering,
    "ABMD": Steering,
    "CALIBER": UnknownBias,
    "DRR": UnknownBias,
    "EDS": UnknownBias,
    "FISST": UnknownBias,
    "LOGMFD": UnknownBias,
    "MAXENT": UnknownBias,
    "MAZE_OPTIMIZER_BIAS": UnknownBias,
    "METAINFERENCE": UnknownBias,
    "PLUMED": UnknownBias,  # it runs another input, with all its biases
    "RESCALE": UnknownBias,
    "TTMETAD": UnknownBias,
    "VES_DELTA_F": UnknownBias,
    "VES_LINEAR_EXPANSION": UnknownBias,
    # These two are no actions of PLUMED's. They stand for what a bare table shows of a bias.
    "STATIC": StaticBias,
    "BIAS": UnknownBias,
}


def type_of(action: Action) -> type[BiasReader] | None:
    """Return the class that reads this action as a bias, or None for an action that pushes no atom."""
    if action.name == "RESTRAINT" and _exerts_no_force(action):
        return None
    name = action.name.removesuffix("_SCALAR")
    if name in TYPES:
        return TYPES[name]
    if action.has("HAS_BIAS"):  # a log shows a plugin's bias by its component
        return UnknownBias
    return None


def is_bias(statement: str) -> bool:
    """Tell whether a statement of a PLUMED input can push atoms."""
    return type_of(parse_action(statement)) is not None


def stated_biases(description: RunDescription, table: Colvar) -> list[Action]:
    """Return the biases in a run's input or log, also those of plugins, which show by their column in its `table`.

    PLUMED labels actions without a label @2, @3 and so on. Such biases get these labels, if the table prints them all.
    """

    def has_bias_column(action: Action) -> bool:
        """Tell whether the table prints an energy of this action's own: READ only repeats that of another run."""
        return f"{action.label}.bias" in table.names and action.name not in ("READ", "RESTRAINT")

    biases = [action for action in description.actions if type_of(action) or has_bias_column(action)]
    labels = bias_components(table.names)
    numbers = sorted(int(label[1:]) for label in labels if label[0] == "@" and label[1:].isdigit())
    unlabelled = [slot for slot, action in enumerate(biases) if not action.label]
    if len(numbers) == len(unlabelled):
        for slot, number in zip(unlabelled, numbers, strict=True):
            biases[slot] = biases[slot]._replace(label=f"@{number}")
    return biases


def _exerts_no_force(restraint: Action) -> bool:
    """Tell whether a RESTRAINT has no KAPPA, and no SLOPE that matters."""
    try:
        kappas = restraint.numbers("KAPPA", 0, len(restraint.words("KAPPA")))
        slopes = restraint.numbers("SLOPE", 0, len(restraint.words("SLOPE")))
    except PcavarsError:
        return False
    return not kappas.any() and not (abs(slopes) > _FAINT).any()
