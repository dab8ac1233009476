"""`pcavars verify`: check an input in the user's own PLUMED."""

from pcavars.cli import options as shared
from pcavars.cli import values
from pcavars.cli.options import Options, Parser


def configure(parser: Parser) -> None:
    """Add the arguments and flags of `verify` to its parser."""
    parser.add_argument("source", metavar="DIR", help="a model folder, or a reference PDB")
    parser.add_argument("trajectory", metavar="TRAJECTORY", help="the trajectory from which the test frames come")
    parser.add_argument("--input", metavar="FILE", help="the PLUMED input to run (default: DIR/plumed.dat)")
    parser.add_argument(
        "--frames", type=values.positive, default=5, metavar="N", help="the number of frames to test (default: 5)"
    )
    parser.add_argument(
        "--tolerance", type=float, default=1e-4, help="the largest relative error that passes (default: 1e-4)"
    )
    parser.add_argument("--prefix", default="", help="the --prefix with which the input was written")
    shared.add_version(parser, "this has no effect, since the inputs are the same for all versions")
    shared.add_file_kind(parser)
    shared.add_other_topology(parser)
    shared.add_json(parser)


def run(options: Options) -> int:
    """Print how PLUMED's values and forces compare. Return the exit status, which is 1 if they differ."""
    from pcavars.plumed.verification.verify import verify

    result = verify(
        options.source,
        options.trajectory,
        **shared.keywords(options, "input", "frames", "tolerance", "prefix", "plumed_version"),
        **shared.keywords(options, "length_units", "topology", "format"),
    )
    shared.show(result, options.json)
    return 0 if result.ok else 1
