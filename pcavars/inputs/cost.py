"""A warning for inputs that will be very slow."""

from pcavars.model.variable import Variable, projector_of
from pcavars.support.errors import warn

# Microseconds a step in PLUMED 2.10.1 at -O2, under a bias; docs/performance.md has the method.
_PER_ACTION = 2.0
_PER_COEFFICIENT = {"pcavars": 0.25, "stock": 0.04, "pcarmsd": 0.04, "python": 0.005}
_SLOW = 3000.0  # a whole step of a small solvated protein takes about as long on a GPU


def warn_if_slow(variable: Variable, action: str, actions: int) -> None:
    """`actions` is the number of them that the variable takes."""
    components, features = projector_of(variable).coefficients.shape
    of_actions, of_coefficients = _PER_ACTION * actions, _PER_COEFFICIENT[action] * components * features
    if of_actions + of_coefficients < _SLOW:
        return
    cure = "Build the model on fewer features, or on coordinates"
    if of_coefficients > of_actions:
        cure = "Keep fewer components ('pcavars convert DIR -n K')" + (
            ", or use --action stock" * (action == "pcavars")
        )
    warn(
        f"this input will be very slow: {actions:,} actions for {components} component(s) of {features:,} features "
        f"take about {(of_actions + of_coefficients) / 1000:.0f} ms a step. {cure}"
    )
