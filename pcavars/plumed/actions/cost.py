"""A warning for inputs that will be very slow."""

from pcavars.cv.model.variable import LinearCV, projector_of
from pcavars.support.errors import number_of, warn

# Microseconds a step in PLUMED 2.10.1 at -O2, under a bias; docs/performance.md has the method.
_PER_ACTION = 2.0
_PER_COEFFICIENT = {"pcavars": 0.08, "stock": 0.015, "pcarmsd": 0.015, "python": 0.015}
_FIT = 3  # costs as much as this many components
_SLOW = 3000.0  # a whole step of a small solvated protein takes about as long on a GPU


def warn_if_slow(variable: LinearCV, action: str, actions: int) -> None:
    """`actions` is the number of them that the variable takes."""
    components, features = projector_of(variable).coefficients.shape
    of_actions = _PER_ACTION * actions
    of_coefficients = _PER_COEFFICIENT[action] * (components + _FIT) * features
    if of_actions + of_coefficients < _SLOW:
        return
    cure = "Build the model on fewer features, or on coordinates"
    if of_coefficients > of_actions:
        cure = "--action stock is five times as fast" if action == "pcavars" else "Use fewer atoms or components"
    warn(
        f"this input will be very slow: {actions:,} actions for {number_of(components, 'component')} of {features:,} "
        f"features take about {(of_actions + of_coefficients) / 1000:.0f} ms a step. {cure}"
    )
