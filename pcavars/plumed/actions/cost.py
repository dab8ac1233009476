"""A warning for inputs that will be very slow."""

from pcavars.cv.model.variable import LinearCV, projector_of
from pcavars.support.errors import number_of, warn

# Microseconds a step in PLUMED 2.10.1 at -O2, under a bias; docs/performance.md has the method.
_COST_PER_ACTION = 2.0
_COST_PER_COEFFICIENT = {"pcavars": 0.08, "stock": 0.015, "pcarmsd": 0.015, "python": 0.015}
_SLOW = 3000.0  # a whole step of a small solvated protein takes about as long on a GPU
_FIT_IN_COMPONENTS = 3  # the fit costs as much as this many components


def warn_if_slow(variable: LinearCV, action: str, action_count: int) -> None:
    """Warn if PLUMED will take milliseconds for the CV at each MD step, and say how to make it faster.

    Args:
        variable: The CV.
        action: What computes it, as `--action` names it.
        action_count: How many PLUMED actions that takes.
    """
    n_components, n_features = projector_of(variable).coefficients.shape
    cost_of_actions = _COST_PER_ACTION * action_count
    cost_of_coefficients = _COST_PER_COEFFICIENT[action] * (n_components + _FIT_IN_COMPONENTS) * n_features
    microseconds = cost_of_actions + cost_of_coefficients
    if microseconds < _SLOW:
        return
    if cost_of_coefficients <= cost_of_actions:
        cure = "Build the model on fewer features, or on coordinates"
    elif action == "pcavars":
        cure = "--action stock is five times as fast"
    else:
        cure = "Use fewer atoms or components"
    warn(
        f"this input will be very slow: {action_count:,} actions for {number_of(n_components, 'component')} of "
        f"{n_features:,} features take about {microseconds / 1000:.0f} ms a step. {cure}"
    )
