"""`pcavars check`: tell how PLUMED reads a reference file."""

from pathlib import Path

from pcavars.cli import options as shared
from pcavars.cli.options import Options, Parser


def configure(parser: Parser) -> None:
    """Add the arguments and flags of `check` to its parser."""
    parser.add_argument(
        "file", metavar="FILE", type=Path, help="a reference PDB, or a model folder for its reference.pdb"
    )
    parser.add_argument(
        "--topology",
        metavar="FILE",
        help="also check the file's atom numbers, and the size of the box, against this system",
    )
    parser.add_argument(
        "--colvar", metavar="FILE", help="a COLVAR file whose header tells which arguments are periodic"
    )
    shared.add_action_line(parser, pbc=False)
    shared.add_json(parser)


def run(options: Options) -> int:
    """Print the findings. Return the exit status, which is 1 if the file fails the check."""
    from pcavars.cv.reference.check import check

    file = options.file
    if file.is_dir():
        file = file / "reference.pdb"
    result = check(file, topology=options.topology, type=options.type, arguments=options.arg, colvar=options.colvar)
    shared.show(result, options.json)
    return 0 if result.ok else 1
