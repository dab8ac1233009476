"""`pcavars direction`: build a CV that points from one structure to another."""

from pcavars.cli import options as shared
from pcavars.cli.options import Options, Parser


def configure(parser: Parser) -> None:
    """Add the arguments and flags of `direction` to its parser."""
    parser.add_argument(
        "start",
        metavar="START",
        help="the structure at which the CV is zero, as a PDB, mmCIF, GRO or other structure file",
    )
    parser.add_argument(
        "end",
        metavar="END",
        help="the structure to which the CV points; only the atoms that both have are used, matched by sequence",
    )
    shared.add_output(parser, "DIR", "the model folder to write")
    parser.add_argument(
        "--topology", metavar="FILE", help="the simulated system, whose numbering PLUMED needs (default: START)"
    )
    parser.add_argument(
        "--chain",
        metavar="ID",
        help="the chains or segments, as in A,C, to take from the structures that are matched by name",
    )
    shared.add_action(parser)
    shared.add_version(parser)
    shared.add_atoms(parser)


def run(options: Options) -> None:
    """Build the model, write its folder, and print its summary."""
    from pcavars.cli.summary import print_summary
    from pcavars.cv.estimators.direction import direction
    from pcavars.plumed.folder import write_folder

    shared.claim_folder(options, [options.start, options.end, options.topology])
    settings = shared.keywords(options, "topology", "select", "fit", "mass_weighted", "index", "chain")
    model = direction(options.start, options.end, pbc=not options.nopbc, **settings)
    write_folder(
        model, options.output, action=options.action, plumed_version=options.plumed_version, force=options.force
    )
    print(f"pc1 runs from 0 at {options.start} to {model.info['length']:.6g} {model.unit} at {options.end}.")
    print_summary(model, options.output)
