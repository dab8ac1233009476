"""The one table from PLUMED's actions to the types of bias. A new kind of bias takes one class and one row here."""

from pcavars.energy.biases.kind import BiasKind
from pcavars.energy.biases.metadynamics import Metadynamics, ParallelBias
from pcavars.energy.biases.opes import Expanded, Opes
from pcavars.energy.biases.static import (
    External,
    GivenValue,
    ManyWalls,
    Restraint,
    Spring,
    Static,
    Steering,
    Unknown,
    Wall,
)
from pcavars.energy.records.columns import bias_components
from pcavars.energy.records.description import Description
from pcavars.io.formats.language.action import Action, parsed
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.support.errors import PcavarsError

_FAINT = 1e-20  # our inputs take a periodic difference with a restraint whose slope is under this

TYPES: dict[str, type[BiasKind]] = {
    "RESTRAINT": Restraint,
    "LOWER_WALLS": Wall,
    "UPPER_WALLS": Wall,
    "LWALLS": ManyWalls,
    "UWALLS": ManyWalls,
    "BIASVALUE": GivenValue,
    "EXTERNAL": External,
    "FUNNEL": Static,
    "METAD": Metadynamics,
    "PBMETAD": ParallelBias,
    "OPES_METAD": Opes,
    "OPES_METAD_EXPLORE": Opes,
    "OPES_EXPANDED": Expanded,
    "EXTENDED_LAGRANGIAN": Spring,
    "MOVINGRESTRAINT": Steering,
    "ABMD": Steering,
    "CALIBER": Unknown,
    "DRR": Unknown,
    "EDS": Unknown,
    "FISST": Unknown,
    "LOGMFD": Unknown,
    "MAXENT": Unknown,
    "MAZE_OPTIMIZER_BIAS": Unknown,
    "METAINFERENCE": Unknown,
    "PLUMED": Unknown,  # it runs another input, with all its biases
    "RESCALE": Unknown,
    "TTMETAD": Unknown,
    "VES_DELTA_F": Unknown,
    "VES_LINEAR_EXPANSION": Unknown,
    # No actions of PLUMED's: what a bare table shows of a bias.
    "STATIC": Static,
    "BIAS": Unknown,
}


def type_of(action: Action) -> type[BiasKind] | None:
    """None for an action that pushes no atom. A log shows a plugin's bias by its component."""
    if action.name == "RESTRAINT" and _is_idle(action):
        return None
    return TYPES.get(action.name.removesuffix("_SCALAR"), Unknown if action.has("HAS_BIAS") else None)


def is_bias(statement: str) -> bool:
    """Whether a line of an input can push atoms."""
    return type_of(parsed(statement)) is not None


def stated_actions(description: Description, table: Colvar) -> list[Action]:
    """Its biases, also those of plugins, which show by their column. PLUMED labels those without one @2, @3, ..."""
    actions = [
        action
        for action in description.actions
        if type_of(action) or (f"{action.label}.bias" in table.names and action.name not in ("READ", "RESTRAINT"))
    ]
    numbers = sorted(
        int(label[1:]) for label in bias_components(table.names) if label[0] == "@" and label[1:].isdigit()
    )
    if len(numbers) != sum(not action.label for action in actions):
        return actions
    labels = (f"@{number}" for number in numbers)
    return [action._replace(label=action.label or next(labels)) for action in actions]


def _is_idle(action: Action) -> bool:
    try:
        kappas, slopes = (action.numbers(name, 0, len(action.words(name))) for name in ("KAPPA", "SLOPE"))
    except PcavarsError:
        return False
    return not kappas.any() and not (abs(slopes) > _FAINT).any()
