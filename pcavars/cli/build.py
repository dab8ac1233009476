from typing import Any

from pcavars.cli import options as shared
from pcavars.cli.options import Options, Parser

_ONLY_FOR = {
    "pca": ("variance", "solver"),
    "tica": ("lag", "scan", "nonreversible", "regularization", "zscore"),
}


def configure(parser: Parser) -> None:
    parser.add_argument(
        "topology", metavar="TOPOLOGY", help="any topology that MDAnalysis reads, or a first COLVAR file"
    )
    parser.add_argument("trajectories", metavar="TRAJECTORY", nargs="*", help="one file for each run")
    shared.add_output(parser, "DIR", "the model folder to write")
    size = parser.add_mutually_exclusive_group()
    size.add_argument(
        "-n", "--n-components", type=shared.count_or_all, metavar="K", help="how many, or 'all' (default: 2)"
    )
    size.add_argument("--variance", type=float, metavar="SHARE", help="keep enough to explain this share, such as 0.9")
    parser.add_argument("--method", choices=("pca", "tica"), default="pca")
    shared.add_action(parser)
    shared.add_version(parser)
    atoms = shared.add_atoms(parser)
    atoms.add_argument("--no-fit", action="store_true", help="analyse the positions as they are")
    atoms.add_argument("--target", metavar="FILE", help="fit to this structure (default: the iterated mean)")
    shared.add_frames(parser, other_topology=False)

    group = parser.add_argument_group("features in place of coordinates (atoms count from 1, as in PLUMED)")
    groups: dict[str, Any] = {"nargs": "*", "action": "extend", "type": shared.positives}
    group.add_argument("--dihedrals", **groups, metavar="I,J,K,L", help="these, or else phi and psi")
    group.add_argument("--distances", **groups, metavar="I,J", help="these, or else all pairs of the selection")
    group.add_argument(
        "--columns", type=shared.names, metavar="A,B", help="of COLVAR files (default: all but time and biases)"
    )
    group = parser.add_argument_group("tICA")
    group.add_argument("--lag", type=shared.positive, metavar="FRAMES", help="counted after --step")
    group.add_argument("--scan", type=shared.positives, metavar="L1,L2", help="also give the timescales at these lags")
    group.add_argument("--nonreversible", action="store_true", default=None, help="do not symmetrise the moments")
    group.add_argument("--regularization", type=float, metavar="EPS", help="add this to the diagonal of the covariance")
    group.add_argument("--zscore", action="store_true", default=None, help="scale each feature to variance 1 first")
    group = parser.add_argument_group("frames from a biased run")
    group.add_argument(
        "--reweight",
        nargs="+",
        action="extend",
        metavar="COLVAR",
        help="the bias: one file for each trajectory, or for all",
    )
    shared.add_weighing(group)
    group.add_argument("--first-row", type=int, metavar="N", help="the first frame's row, from 0, if nothing shows it")
    shared.add_temperature(group, "of the biased run")
    group = shared.add_execution(parser)
    group.add_argument("--memory", metavar="SIZE", help="the budget, such as 4GB (default: half of the machine's)")
    group.add_argument("--scratch", metavar="DIR", help="for frames beyond the budget (default: the temporary folder)")
    group.add_argument(
        "--solver", choices=("covariance", "gram", "iterative"), help="default: by the shape of the data"
    )


def run(options: Options) -> None:
    _refuse_contradictions(options)

    from pcavars.cli.summary import print_summary
    from pcavars.estimators.pca import PCA
    from pcavars.estimators.tica import TICA
    from pcavars.folder import write_folder

    settings = _settings(options)
    shared.claim_folder(options, [options.topology, *options.trajectories, options.target], not settings["features"])
    estimator: PCA | TICA
    if options.method == "pca":
        estimator = PCA(
            **settings, n_components=options.n_components, variance=options.variance, solver=options.solver or "auto"
        )
    else:
        estimator = TICA(
            **settings,
            lag=options.lag,
            n_components=options.n_components or 2,
            reversible=not options.nonreversible,
            regularization=options.regularization or 0.0,
            zscore=bool(options.zscore),
            scan=options.scan or (),
        )
    with shared.dask_client(options) as client:
        execution = {"workers": options.workers, "memory": options.memory, "scratch": options.scratch, "client": client}
        estimator.run(options.start, options.stop, options.step, **execution, progress=shared.shows_progress(options))
    write_folder(
        estimator, options.output, action=options.action, plumed_version=options.plumed_version, force=options.force
    )
    print_summary(estimator.model, options.output, (options.trajectories or [options.topology])[0])


def _refuse_contradictions(options: Options) -> None:
    for method, flags in _ONLY_FOR.items():
        for flag in flags:
            if method != options.method and getattr(options, flag) is not None:
                options.usage_error(f"--{flag} goes with --method {method}")
    if options.method == "tica" and options.lag is None:
        options.usage_error("--method tica needs --lag FRAMES")
    if options.no_fit and options.fit:
        options.usage_error("--fit and --no-fit contradict each other")
    if bool(options.reweight) != (options.temperature is not None):
        options.usage_error("--reweight and --temperature go together")
    for flag in ("bias_column", "hills", "walkers", "units", "first_row"):
        if getattr(options, flag) and not options.reweight:
            options.usage_error(f"--{flag.replace('_', '-')} needs --reweight and --temperature")
    for flag, size in (("dihedrals", 4), ("distances", 2)):
        if any(len(group) != size for group in getattr(options, flag) or ()):
            options.usage_error(f"--{flag} takes groups of {size} atoms, joined by commas")


def _settings(options: Options) -> dict[str, Any]:
    from pcavars.estimators.features import Columns, Dihedrals, Distances
    from pcavars.formats.colvar import is_colvar
    from pcavars.sampling.reweight import BiasWeights
    from pcavars.support.errors import PcavarsError

    features: Any = [
        kind([[serial - 1 for serial in group] for group in groups] or None)
        for kind, groups in ((Distances, options.distances), (Dihedrals, options.dihedrals))
        if groups is not None
    ]
    data, topology = options.trajectories or [options.topology], options.topology
    if options.columns is not None or is_colvar(options.topology):
        if features:
            raise PcavarsError("--dihedrals and --distances need a topology and trajectories, not COLVAR files")
        features, topology = Columns(options.columns or ()), None
        # A topology before the COLVAR files is harmless, so it may stay.
        data = [options.topology, *options.trajectories] if is_colvar(options.topology) else data
    weights = None
    if options.reweight:
        more = {name: getattr(options, name) for name in ("first_row", "hills", "walkers", "units")}
        weights = BiasWeights(options.reweight, options.temperature, options.bias_column, **more)
    return {
        "data": data,
        "topology": topology,
        "select": options.select,
        "fit": not options.no_fit if options.fit is None else options.fit,
        "target": options.target,
        "mass_weighted": options.mass_weighted,
        "pbc": not options.nopbc,
        "features": features or None,
        "weights": weights,
        "index": options.index,
        "length_units": options.length_units,
        "match": options.match,
        "timestep": options.timestep,
        "format": options.format,
        "keep_repeats": options.keep_repeats,
    }
