"""What each method can do. Other modules ask this table, and never test a method's name."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Method:
    """A row of `METHODS`.

    component: what one of its vectors is called. label: the stem of its scores' names.
    is_unitless: its scores are pure numbers, and its eigenvalues no variances.
    has_timescales: its eigenvalues are autocorrelations at a lag, and its scores have variance 1.
    has_covariance: its vectors and eigenvalues are those of a covariance, which gives entropies and overlaps.
    spans_frames: its vectors are sums of fitted frames, so they show how those were fitted.
    first_format: the first version of model.npz that holds it.
    estimator: the class that `pcavars build` runs for it, if any, with these `fixed_settings`.
    flags: those of `build` that not every method takes. needed_flags: those that it must have, with their metavars.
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
