"""`pcavars diagnose`: print a model's tests of convergence."""

from typing import TYPE_CHECKING

from pcavars.cli import options as shared
from pcavars.cli.options import Options, Parser

if TYPE_CHECKING:
    from pcavars.cv.diagnostics.evidence import Evidence


def configure(parser: Parser) -> None:
    """Add the arguments and flags of `diagnose` to its parser."""
    parser.add_argument("source", metavar="DIR", help="a model folder")
    parser.add_argument(
        "trajectories",
        metavar="TRAJECTORY",
        nargs="*",
        help="the trajectories to analyse (default: those that the model was built from)",
    )
    shared.add_temperature(parser, "the temperature for free energies, frequencies and entropies (default: 300)")
    shared.add_json(parser)
    shared.add_frames(parser)


def run(options: Options) -> None:
    """Print the model's diagnostics."""
    from pcavars.cv.diagnostics.diagnostics import diagnose_evidence

    shared.show(diagnose_evidence(evidence(options), options.temperature), options.json)


def evidence(options: Options) -> "Evidence":
    """Load the model, and read the frames that it is judged on: those given, or those that it was built from."""
    from pcavars.cv.diagnostics.evidence import gather_evidence

    flags = ("start", "stop", "step", "topology", "timestep", "format")
    if not options.trajectories and any(getattr(options, flag) is not None for flag in flags):
        options.usage_error("--start, --stop, --step, --topology, --timestep and --format need the trajectories")
    return gather_evidence(options.source, options.trajectories or None, shared.read_options(options))
