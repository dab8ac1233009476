"""`pcavars explore`: from one structure to its states and their populations."""

from pcavars.cli import options as shared
from pcavars.cli import values
from pcavars.cli.dynamics import SYSTEM_OPTIONS, add_system
from pcavars.cli.options import Options, Parser
from pcavars.pycv.environment import load_kernel_early

# The options that `explore` takes as they are, beside those of the system.
_PASSED_ON = ("ns", "select", "lag", "sigma", "barrier", "bias", "error", "walkers", "workers", "seed", "run")


def configure(parser: Parser) -> None:
    """Add the flags of `pcavars explore` to its parser."""
    text = "the folder to write; if it holds an exploration already, that is continued"
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help=text)
    text = "simulate at most this many ns, in all rounds and walkers together (default: 10)"
    parser.add_argument("--ns", type=float, default=10.0, metavar="T", help=text)
    text = "turn only the bonds between these atoms, an MDAnalysis selection (default: all)"
    parser.add_argument("--select", metavar="SEL", help=text)
    shared.add_json(parser)
    add_system(parser)
    _add_where_it_runs(parser)
    _add_expert_settings(parser)


def _add_where_it_runs(parser: Parser) -> None:
    """Add the flags that say how many walkers run, where, and in which engine."""
    group = parser.add_argument_group("where it runs")
    group.add_argument(
        "--walkers",
        type=values.positive,
        default=1,
        metavar="N",
        help="the number of independent runs that go side by side (default: 1)",
    )
    text = "run at most this many walkers at once on this machine (default: one for each core)"
    group.add_argument("--workers", type=values.positive, metavar="N", help=text)
    group.add_argument("--scheduler", metavar="ADDRESS", help="run the walkers on this Dask scheduler")
    group.add_argument("--run", metavar="COMMAND", help="a shell command that does each run, in place of OpenMM")


def _add_expert_settings(parser: Parser) -> None:
    """Add the flags that overrule what an exploration would choose itself."""
    group = parser.add_argument_group("settings that it otherwise chooses itself")
    text = (
        "the torsions to turn, given as four atoms counted from 1, or by names such as phi or chi1 (default: all "
        "rotatable bonds)"
    )
    group.add_argument("--dihedrals", nargs="+", action="extend", type=values.torsion, metavar="I,J,K,L", help=text)
    text = (
        "define a state by ranges of torsions in radians; give it once for each state (default: the combinations of "
        "the torsions' free-energy minima)"
    )
    group.add_argument("--state", action="append", metavar="NAME:COLUMN=LOW:HIGH[,...]", help=text)
    group.add_argument("--lag", type=float, default=2.0, metavar="PS", help="the lag time of tICA (default: 2)")
    group.add_argument(
        "--sigma", type=float, help="the width of the bias on the tICA components, which have a variance of 1"
    )
    group.add_argument(
        "--barrier",
        type=float,
        metavar="KJ/MOL",
        help="the BARRIER of OPES on the torsions (default: from each torsion's free-energy profile)",
    )
    group.add_argument(
        "--bias",
        choices=("opes", "metad"),
        help="the method of enhanced sampling (default: opes if PLUMED has that module, else metad)",
    )
    text = "stop early once all states under 6 kT have at most this error (default: 0.2)"
    group.add_argument("--error", type=float, default=0.2, metavar="KT", help=text)


def run(options: Options) -> None:
    """Start or continue the exploration that the flags ask for, and print its result."""
    load_kernel_early()
    from pcavars.dynamics.exploring.api import explore

    settings = {name: getattr(options, name) for name in (*SYSTEM_OPTIONS, *_PASSED_ON)}
    with shared.dask_client(options) as client:
        result = explore(
            options.structure,
            options.output,
            dihedrals=_dihedrals(options),
            states=options.state,
            client=client,
            progress=options.progress is not False,
            **settings,
        )
    shared.show(result, options.json)
    shared.say(f"Wrote report.html, ensemble.xtc, ensemble.dat, states/ and model/ in {options.output}")


def _dihedrals(options: Options) -> str | list[list[int]] | None:
    """Return --dihedrals as `explore` takes it: names joined by commas, or rows of four atoms from 0, or None."""
    if not options.dihedrals:
        return None
    names = [entry for entry in options.dihedrals if isinstance(entry, str)]
    if not names:
        return [_counted_from_zero(serials) for serials in options.dihedrals]
    if len(names) < len(options.dihedrals):
        options.usage_error("--dihedrals takes either names or atoms here, not both")
    return ",".join(names)


def _counted_from_zero(serials: list[int]) -> list[int]:
    """Turn the numbers of atoms, counted from 1, into their indices."""
    return [serial - 1 for serial in serials]
