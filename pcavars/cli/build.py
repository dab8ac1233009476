"""`pcavars build`: build a model from trajectories."""

import warnings
from collections.abc import Callable
from typing import Any

import pcavars
from pcavars.cli import build_features, values
from pcavars.cli import options as shared
from pcavars.cli.options import Options, Parser
from pcavars.cv.model.methods import METHODS

_BUILT = {name: method for name, method in METHODS.items() if method.estimator}
# For each estimator, the function that takes its own settings from the flags.
_OWN_SETTINGS: dict[str | None, Callable[[Options], dict[str, Any]]] = {
    "PCA": lambda options: {
        "n_components": options.n_components,
        "variance": options.variance,
        "solver": options.solver or "auto",
    },
    "TICA": lambda options: {
        "n_components": options.n_components or 2,
        "lag": options.lag,
        "reversible": not options.nonreversible,
        "regularization": options.regularization or 0.0,
        "zscore": bool(options.zscore),
        "scan": options.scan or (),
    },
    "LDA": lambda options: {
        "n_components": options.n_components or "all",
        "states": options.state or options.states,
        "colvar": options.colvar,
        "shrinkage": options.shrinkage,
    },
}


def configure(parser: Parser) -> None:
    """Add the arguments and flags of `build` to its parser."""
    parser.add_argument(
        "topology",
        metavar="TOPOLOGY",
        help="any topology that MDAnalysis reads; or the first structure of an ensemble, or the first COLVAR file",
    )
    parser.add_argument(
        "trajectories",
        metavar="TRAJECTORY",
        nargs="*",
        help="the trajectories, or further structures; those of another system follow their own topology",
    )
    shared.add_output(parser, "DIR", "the model folder to write")
    size = parser.add_mutually_exclusive_group()
    size.add_argument(
        "-n",
        "--n-components",
        type=values.count_or_all,
        metavar="K",
        help="the number of components to keep, or 'all' (default: 2, or all discriminants)",
    )
    size.add_argument(
        "--variance",
        type=float,
        metavar="SHARE",
        help="keep enough principal components to explain this share of the variance, such as 0.9",
    )
    parser.add_argument(
        "--method",
        choices=tuple(_BUILT),
        default="pca",
        help=(
            "pca finds the largest motions and tica the slowest; lda and hlda (harmonic LDA) find those that "
            "separate known states (default: pca)"
        ),
    )
    shared.add_action(parser)
    shared.add_version(parser)
    _add_atoms(parser)
    shared.add_frames(parser, other_topology=False)
    build_features.add_flags(parser)
    _add_discriminants(parser)
    _add_tica(parser)
    shared.add_reweighting(parser)
    _add_execution(parser)


def _add_atoms(parser: Parser) -> None:
    """Add the flags that choose the atoms and their fit."""
    atoms = shared.add_atoms(parser)
    atoms.add_argument(
        "--no-fit", action="store_true", help="analyse the positions as they are, without superposing the frames"
    )
    atoms.add_argument(
        "--fit-core", action="store_true", help="find the rigid core among the atoms of --fit, and superpose only that"
    )
    atoms.add_argument(
        "--chain",
        metavar="ID",
        help="take these chains or segments, as in A,C or B,PROB, from each structure or topology that has several",
    )
    atoms.add_argument(
        "--target",
        metavar="FILE",
        help="superpose the frames on this structure (default: their mean, found by iteration)",
    )


def _add_discriminants(parser: Parser) -> None:
    """Add the flags of LDA and HLDA."""
    group = parser.add_argument_group("discriminants")
    states = group.add_mutually_exclusive_group()
    states.add_argument(
        "--states",
        metavar="A,B,A",
        help="name the state of each trajectory, in order (default: each trajectory is a state of its own)",
    )
    states.add_argument(
        "--state",
        action="append",
        metavar="NAME:COLUMN=LOW:HIGH[,...]",
        help="define a state by ranges of COLVAR columns; give it once for each state",
    )
    group.add_argument(
        "--colvar",
        nargs="+",
        metavar="FILE",
        help="the COLVAR files that have the columns of --state (default: those of --reweight)",
    )
    group.add_argument(
        "--shrinkage",
        type=float,
        metavar="0..1",
        help="shrink the covariance matrices this far toward their diagonals (default: chosen from the data)",
    )


def _add_tica(parser: Parser) -> None:
    """Add the flags of tICA."""
    group = parser.add_argument_group("tICA")
    group.add_argument(
        "--lag", type=values.positive, metavar="FRAMES", help="the lag time in frames, counted after --step"
    )
    group.add_argument(
        "--scan", type=values.positives, metavar="L1,L2", help="also print the implied timescales at these lag times"
    )
    group.add_argument(
        "--nonreversible", action="store_true", default=None, help="do not symmetrise the time-lagged covariance matrix"
    )
    group.add_argument(
        "--regularization",
        type=float,
        metavar="EPS",
        help="add this to the diagonal of the covariance matrix (default: 0)",
    )
    group.add_argument("--zscore", action="store_true", default=None, help="scale each feature to variance 1 first")


def _add_execution(parser: Parser) -> None:
    """Add the flags that say where and how the work is done."""
    group = shared.add_execution(parser)
    group.add_argument(
        "--memory",
        metavar="SIZE",
        help="use at most this much memory, such as 4GB (default: half of what the job may use)",
    )
    group.add_argument(
        "--scratch",
        metavar="DIR",
        help="keep the frames that do not fit in memory in this folder (default: the temporary folder)",
    )
    group.add_argument(
        "--solver",
        choices=("covariance", "gram", "iterative"),
        help="the eigenvalue solver of PCA (default: chosen from the numbers of frames and features)",
    )


def run(options: Options) -> None:
    """Build the model, write its folder, and print its summary."""
    _refuse_contradictions(options)

    from pcavars.cli.summary import print_data_summary, print_summary
    from pcavars.cv.estimators.base import Estimator
    from pcavars.cv.estimators.common_atoms import LEFT_OUT
    from pcavars.plumed.folder import write_folder

    settings, inferred_topologies = _data_settings(options)
    inputs = [options.topology, *options.trajectories, options.target]
    shared.claim_folder(options, inputs, of_coordinates=not settings["features"])
    method = METHODS[options.method]
    settings |= method.fixed_settings
    settings |= _OWN_SETTINGS[method.estimator](options)
    estimator: Estimator = getattr(pcavars, str(method.estimator))(**settings)
    with shared.dask_client(options) as client, warnings.catch_warnings():
        warnings.filterwarnings("ignore", LEFT_OUT)  # the summary says that
        execution = shared.keywords(options, "start", "stop", "step", "workers", "memory", "scratch")
        estimator.run(**execution, client=client, progress=shared.shows_progress(options))
    write_folder(estimator, options.output, **shared.keywords(options, "action", "plumed_version", "force"))
    print_data_summary(estimator.results, inferred_topologies)
    first_trajectory = settings["data"][0]
    print_summary(estimator.model, options.output, first_trajectory, estimator.results.projections)


def _refuse_contradictions(options: Options) -> None:
    """End with a usage error if a flag lacks another that it needs, or would have no effect."""
    _refuse_flags_of_other_methods(options)
    for flag, metavar in METHODS[options.method].needed_flags.items():
        if getattr(options, flag) is None:
            options.usage_error(f"--method {options.method} needs --{flag} {metavar}")
    if options.no_fit and options.fit:
        options.usage_error("--fit and --no-fit contradict each other")
    if options.no_fit and options.fit_core:
        options.usage_error("--fit-core and --no-fit contradict each other")
    if options.colvar and not options.state:
        options.usage_error("--colvar goes with --state")
    build_features.refuse_contradictions(options)


def _refuse_flags_of_other_methods(options: Options) -> None:
    """End with a usage error if a flag is given that the chosen --method does not take."""
    for method in _BUILT.values():
        for flag in method.flags:
            takers = [name for name, other in _BUILT.items() if flag in other.flags]
            if options.method not in takers and getattr(options, flag) is not None:
                options.usage_error(f"--{flag} goes with --method {' or '.join(takers)}")


def _data_settings(options: Options) -> tuple[dict[str, Any], list[str]]:
    """Turn the flags into the keywords that all estimators take: the frames, their atoms or features, and weights.

    Also return the structure files that were taken as topologies, and not as frames.
    """
    from pcavars.cv.estimators.file_roles import sort_files
    from pcavars.cv.features.requests import Columns
    from pcavars.io.formats.tables.colvar import is_colvar
    from pcavars.support.errors import PcavarsError

    weights = shared.bias_weights(options)
    features: Any = build_features.requested_features(options)
    data = options.trajectories or [options.topology]
    topology: Any = None  # one before COLVAR files is harmless, and is passed over
    inferred: list[str] = []
    starts_with_a_table = is_colvar(options.topology)
    if options.columns is not None or starts_with_a_table:
        if features:
            raise PcavarsError(
                "features such as --dihedrals, --distances and --centres need a topology and trajectories, "
                "not COLVAR files"
            )
        features = Columns(options.columns or ())
        if starts_with_a_table:
            data = [options.topology, *options.trajectories]
    else:
        data, topology, inferred = sort_files([options.topology, *options.trajectories])

    fit = options.fit
    if fit is None:
        fit = not options.no_fit
    settings = {
        "data": data,
        "topology": topology,
        "fit": fit,
        "pbc": not options.nopbc,
        "features": features or None,
        "weights": weights,
        **shared.keywords(options, "select", "chain", "fit_core", "target", "mass_weighted", "index", "max_features"),
        **shared.keywords(options, "length_units", "match", "timestep", "format", "keep_repeats", "separate"),
    }
    return settings, inferred
