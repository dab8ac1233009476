"""`pcavars compare`: measure the overlap of two models."""

from pcavars.cli import options as shared
from pcavars.cli import values
from pcavars.cli.options import Options, Parser


def configure(parser: Parser) -> None:
    """Add the arguments and flags of `compare` to its parser."""
    parser.add_argument("models", metavar="DIR", nargs=2, help="two model folders, or reference PDBs")
    parser.add_argument(
        "-n",
        "--n-components",
        type=values.positive,
        metavar="K",
        help="compare the first K components of each model (default: all)",
    )
    shared.add_json(parser)


def run(options: Options) -> None:
    """Load both models, and print their overlap."""
    from pcavars.cv.convert.references import model_of_reference
    from pcavars.cv.diagnostics.overlap import compare
    from pcavars.cv.loading import load_source
    from pcavars.cv.model.model import Model

    models = []
    for path in options.models:
        source = load_source(path)
        if not isinstance(source, Model):
            source = model_of_reference(source)
        models.append(source)
    first, second = models
    shared.show(compare(first, second, n_components=options.n_components), options.json)
