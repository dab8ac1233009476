"""What the plots of a model share: how they name and number its components."""

from pcavars.cv.model.model import Model, is_unitless
from pcavars.support.errors import PcavarsError

MOST_CURVES = 4  # components in one plot


def unit_label(model: Model) -> str:
    """Write the unit of a model's scores for the label of an axis."""
    if model.unit:
        return model.unit.replace("^1/2", "½")
    is_of_columns = not len(model.space.selection)
    if is_of_columns and not is_unitless(model):
        return "the columns' units"
    return "dimensionless"


def score_label(model: Model, column: int) -> str:
    """Write the label of an axis for the score in this `column`, counted from 0, as in "pc1 (nm)"."""
    return f"{model.labels[column]} ({unit_label(model)})"


def column_of(model: Model, component: int) -> int:
    """Turn the number of a component, counted from 1, into its column. Raise if the model has no such component."""
    return model.truncated(component).n_components - 1


def lacking_in_diagnostics(what: str) -> PcavarsError:
    """Make the error for a plot of something that `diagnose` has not computed."""
    return PcavarsError(f"these diagnostics lack {what}. Pass a trajectory to diagnose(), for a model of coordinates")
