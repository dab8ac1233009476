"""What each method can do. Other modules ask this table, and never test a method's name."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Method:
    """What one method of making a model gives and takes: a row of `METHODS`.

    Attributes:
        component: What one of its vectors is called.
        label: The stem of its scores' names.
        is_unitless: Its scores are pure numbers, and its eigenvalues are no variances.
        has_timescales: Its eigenvalues are autocorrelations at a lag, and its scores have variance 1.
        has_covariance: Its vectors and eigenvalues are those of a covariance, which gives entropies and overlaps.
        spans_frames: Its vectors are sums of fitted frames, so they show how those were fitted.
        first_format: The first version of model.npz that holds it. A new method takes the next version.
        estimator: The name of the class that `pcavars build` runs for it, if any.
        fixed_settings: The keywords that this class always gets.
        flags: Those of its flags of `build` that not every method takes.
        needed_flags: The flags that it must have, with their metavars.
    """

    component: str
    label: str = "pc"
    is_unitless: bool = False
    has_timescales: bool = False
    has_covariance: bool = False
    spans_frames: bool = False
    first_format: int = 1
    estimator: str | None = None
    fixed_settings: Mapping[str, object] = field(default_factory=dict)
    flags: tuple[str, ...] = ()
    needed_flags: Mapping[str, str] = field(default_factory=dict)


def _discriminant(component: str, *, harmonic: bool) -> Method:
    """Make the row for linear discriminants, plain or `harmonic`, whose vectors are each called a `component`."""
    return Method(
        component,
        label="ld",
        is_unitless=True,
        first_format=3,
        estimator="LDA",
        fixed_settings={"harmonic": harmonic},
        flags=("states", "state", "colvar", "shrinkage"),
    )


# The keys are stored in model.npz, so they never change.
METHODS: Mapping[str, Method] = {
    "pca": Method(
        "principal component", has_covariance=True, spans_frames=True, estimator="PCA", flags=("variance", "solver")
    ),
    "tica": Method(
        "tICA component",
        label="tic",
        is_unitless=True,
        has_timescales=True,
        estimator="TICA",
        flags=("lag", "scan", "nonreversible", "regularization", "zscore"),
        needed_flags={"lag": "FRAMES"},
    ),
    "lda": _discriminant("linear discriminant", harmonic=False),
    "hlda": _discriminant("harmonic linear discriminant", harmonic=True),
    "modes": Method("normal mode", has_covariance=True),
    "direction": Method("direction"),
    "imported": Method("imported mode"),
}
