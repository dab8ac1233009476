"""`pcavars modes`: build CVs from normal modes."""

from pcavars.cli import options as shared
from pcavars.cli import values
from pcavars.cli.options import Options, Parser


def configure(parser: Parser) -> None:
    """Add the arguments and flags of `modes` to its parser."""
    parser.add_argument("structure", metavar="STRUCTURE", help="a PDB, mmCIF, GRO or other structure file")
    shared.add_output(parser, "DIR", "the model folder to write")
    parser.add_argument(
        "-n",
        "--n-components",
        type=values.count_or_all,
        default=2,
        metavar="K",
        help="the number of modes to keep, or 'all' (default: 2)",
    )
    parser.add_argument(
        "--topology", metavar="FILE", help="the simulated system, whose numbering PLUMED needs (default: STRUCTURE)"
    )
    parser.add_argument(
        "--hessian",
        metavar="FILE",
        help=(
            "the Hessian of the selected atoms in kJ/mol/nm^2, as a .npy, sparse .npz or text file (default: that of "
            "an elastic network)"
        ),
    )
    parser.add_argument(
        "--cutoff",
        type=float,
        default=1.5,
        metavar="NM",
        help="the elastic network joins atoms within this distance (default: 1.5)",
    )
    parser.add_argument(
        "--spring",
        type=float,
        default=418.4,
        help="the network's spring constant in kJ/mol/nm^2 (default: 418.4, which is 1 kcal/mol/A^2)",
    )
    shared.add_temperature(
        parser, "the temperature at which the eigenvalues are the modes' variances (default: 300)", 300.0
    )
    shared.add_action(parser)
    shared.add_version(parser)
    shared.add_atoms(parser, fit=False)


def run(options: Options) -> None:
    """Compute the normal modes, write their model folder, and print its summary."""
    from pcavars.cli.summary import print_summary
    from pcavars.cv.estimators.normal_modes import normal_modes
    from pcavars.plumed.folder import write_folder

    shared.claim_folder(options, [options.structure, options.topology])
    model = normal_modes(
        options.structure,
        pbc=not options.nopbc,
        **shared.keywords(options, "topology", "select", "index", "mass_weighted", "n_components"),
        **shared.keywords(options, "hessian", "cutoff", "spring", "temperature"),
    )
    write_folder(model, options.output, **shared.keywords(options, "action", "plumed_version", "force"))
    print_summary(model, options.output)
