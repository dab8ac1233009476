import argparse
from collections.abc import Callable
from typing import Any

import pcavars
from pcavars.cli import options as shared
from pcavars.cli.options import Options, Parser
from pcavars.cv.model.methods import METHODS

_BUILT = {name: method for name, method in METHODS.items() if method.estimator}
# For each estimator, its own settings from the flags.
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
    parser.add_argument(
        "topology",
        metavar="TOPOLOGY",
        help="any topology that MDAnalysis reads; or, to build from columns, the first COLVAR file",
    )
    parser.add_argument("trajectories", metavar="TRAJECTORY", nargs="*", help="the trajectories, one file for each run")
    shared.add_output(parser, "DIR", "the model folder to write")
    size = parser.add_mutually_exclusive_group()
    size.add_argument(
        "-n",
        "--n-components",
        type=shared.count_or_all,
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
    atoms = shared.add_atoms(parser)
    atoms.add_argument(
        "--no-fit", action="store_true", help="analyse the positions as they are, without superposing the frames"
    )
    atoms.add_argument(
        "--target",
        metavar="FILE",
        help="superpose the frames on this structure (default: their mean, found by iteration)",
    )
    shared.add_frames(parser, other_topology=False)

    group = parser.add_argument_group("features in place of coordinates (atoms count from 1, as in PLUMED)")
    groups: dict[str, Any] = {"nargs": "*", "action": "extend"}
    group.add_argument(
        "--dihedrals",
        **groups,
        type=shared.torsion,
        metavar="I,J,K,L",
        help=(
            "use the sine and cosine of dihedral angles, given as four atoms, by names such as chi1 or alpha, or as "
            "rotatable for all rotatable bonds (without a value: phi psi)"
        ),
    )
    group.add_argument(
        "--distances",
        **groups,
        type=shared.positives,
        metavar="I,J",
        help="use the distances of these pairs of atoms (without a value: all pairs of the selection)",
    )
    group.add_argument(
        "--columns",
        type=shared.names,
        metavar="A,B",
        help="use these columns of COLVAR files (default: all but the time and the biases)",
    )
    group.add_argument(
        "--contacts",
        **groups,
        type=shared.positives,
        metavar="I,J",
        help="use the smooth contacts of these pairs of atoms (without a value: all pairs of the selection)",
    )
    group.add_argument(
        "--coordination",
        nargs=2,
        action="append",
        metavar="SEL",
        help="use the coordination number between two selections as one feature; may be repeated",
    )
    group.add_argument(
        "--switch",
        type=_switch,
        metavar="R0[,NN[,MM]]",
        help=(
            "the switching function of contacts: its radius in nm and its exponents (default: 0.45,6,12, or 0.8,6,12 "
            "between C-alpha atoms)"
        ),
    )
    group.add_argument(
        "--max-features",
        type=shared.positive,
        metavar="K",
        help="keep only the K features that best reproduce the components, to make PLUMED faster",
    )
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
    group = parser.add_argument_group("tICA")
    group.add_argument(
        "--lag", type=shared.positive, metavar="FRAMES", help="the lag time in frames, counted after --step"
    )
    group.add_argument(
        "--scan", type=shared.positives, metavar="L1,L2", help="also print the implied timescales at these lag times"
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
    group = parser.add_argument_group("reweighting the frames of a biased run")
    group.add_argument(
        "--reweight",
        nargs="+",
        action="extend",
        metavar="COLVAR",
        help="reweight the frames by the bias in these COLVAR files: one for each trajectory, or one for all",
    )
    shared.add_weighing(group)
    group.add_argument(
        "--first-row",
        type=shared.whole,
        metavar="N",
        help="the row of COLVAR, from 0, that belongs to the first frame (default: found from the data)",
    )
    shared.add_temperature(group, "the temperature of the biased run, if its files do not state it")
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
    _refuse_contradictions(options)

    from pcavars.cli.summary import print_summary
    from pcavars.cv.estimators.base import Estimator
    from pcavars.plumed.folder import write_folder

    settings = _settings(options)
    shared.claim_folder(options, [options.topology, *options.trajectories, options.target], not settings["features"])
    method = METHODS[options.method]
    settings |= {**method.fixed_settings, **_OWN_SETTINGS[method.estimator](options)}
    estimator: Estimator = getattr(pcavars, str(method.estimator))(**settings)
    with shared.dask_client(options) as client:
        execution = {"workers": options.workers, "memory": options.memory, "scratch": options.scratch, "client": client}
        estimator.run(options.start, options.stop, options.step, **execution, progress=shared.shows_progress(options))
    write_folder(
        estimator, options.output, action=options.action, plumed_version=options.plumed_version, force=options.force
    )
    scores = estimator.results.projections
    print_summary(estimator.model, options.output, (options.trajectories or [options.topology])[0], scores)


def _refuse_contradictions(options: Options) -> None:
    for flag in (flag for method in _BUILT.values() for flag in method.flags):
        takers = [name for name, method in _BUILT.items() if flag in method.flags]
        if options.method not in takers and getattr(options, flag) is not None:
            options.usage_error(f"--{flag} goes with --method {' or '.join(takers)}")
    for flag, metavar in METHODS[options.method].needed_flags.items():
        if getattr(options, flag) is None:
            options.usage_error(f"--method {options.method} needs --{flag} {metavar}")
    if options.no_fit and options.fit:
        options.usage_error("--fit and --no-fit contradict each other")
    for flag in ("bias_column", "first_row", "temperature", *shared.WEIGHING):
        if getattr(options, flag) and not options.reweight:
            options.usage_error(f"--{flag.replace('_', '-').replace('inputs', 'input')} needs --reweight")
    if options.colvar and not options.state:
        options.usage_error("--colvar goes with --state")
    if options.switch and options.contacts is None and not options.coordination:
        options.usage_error("--switch goes with --contacts or --coordination")
    for flag, size in (("dihedrals", 4), ("distances", 2), ("contacts", 2)):
        if any(not isinstance(group, str) and len(group) != size for group in getattr(options, flag) or ()):
            options.usage_error(f"--{flag} takes groups of {size} atoms, joined by commas")


def _settings(options: Options) -> dict[str, Any]:
    from pcavars.cv.features.requests import Columns
    from pcavars.energy.reweighting.frames import BiasWeights
    from pcavars.io.formats.tables.colvar import is_colvar
    from pcavars.support.errors import PcavarsError

    features: Any = _internal_features(options)
    data, topology = options.trajectories or [options.topology], options.topology
    if options.columns is not None or is_colvar(options.topology):
        if features:
            raise PcavarsError(
                "--dihedrals, --distances and --contacts need a topology and trajectories, not COLVAR files"
            )
        features, topology = Columns(options.columns or ()), None
        # A topology before the COLVAR files is harmless, so it may stay.
        data = [options.topology, *options.trajectories] if is_colvar(options.topology) else data
    weights = None
    if options.reweight:
        more = {name: getattr(options, name) for name in ("first_row", *shared.WEIGHING)}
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
        "max_features": options.max_features,
    }


def _internal_features(options: Options) -> list[Any]:
    from pcavars.cv.features.requests import Contacts, Dihedrals, Distances

    def from_zero(groups: list[Any]) -> list[list[int]] | None:
        return [[serial - 1 for serial in group] for group in groups if not isinstance(group, str)] or None

    features: list[Any] = [] if options.distances is None else [Distances(from_zero(options.distances))]
    names = [group for group in options.dihedrals or () if isinstance(group, str)]
    if options.dihedrals is not None and (from_zero(options.dihedrals) or not names):
        features.append(Dihedrals(from_zero(options.dihedrals)))
    features += [Dihedrals(",".join(names))] if names else []
    switch = options.switch or {}
    features += [] if options.contacts is None else [Contacts(from_zero(options.contacts), **switch)]
    return features + [Contacts(groups=tuple(groups), **switch) for groups in options.coordination or ()]


def _switch(text: str) -> dict[str, float]:
    radius, *powers = shared.names(text) or [""]
    try:
        return dict(zip(("r0", "nn", "mm")[: 1 + len(powers)], [float(radius), *map(int, powers)], strict=True))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected R0[,NN[,MM]], such as 0.45,6,12; found {text!r}") from None
