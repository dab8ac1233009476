from pcavars.cli import options as shared
from pcavars.cli.options import Options, Parser


def configure(parser: Parser) -> None:
    parser.add_argument("models", metavar="DIR", nargs=2, help="two model folders, or reference PDBs")
    parser.add_argument(
        "-n",
        "--n-components",
        type=shared.positive,
        metavar="K",
        help="compare the first K components of each model (default: all)",
    )
    shared.add_json(parser)


def run(options: Options) -> None:
    from pcavars.cv.convert.references import model_of_reference
    from pcavars.cv.diagnostics.overlap import compare
    from pcavars.cv.loading import load_source
    from pcavars.cv.model.model import Model

    first, second = (s if isinstance(s, Model) else model_of_reference(s) for s in map(load_source, options.models))
    shared.show(compare(first, second, n_components=options.n_components), options.json)
