"""`pcavars animate`: write the motion of one component as frames."""

from typing import TYPE_CHECKING

from pcavars.cli import options as shared
from pcavars.cli import values
from pcavars.cli.options import Options, Parser
from pcavars.support.errors import PcavarsError
from pcavars.support.limits import require_counts

if TYPE_CHECKING:
    from pcavars.cv.model.model import Model


def configure(parser: Parser) -> None:
    """Add the arguments and flags of `animate` to its parser."""
    parser.add_argument("source", metavar="DIR", help="a model folder")
    shared.add_output(parser, "FILE", "the file to write: a multi-model .pdb, or another trajectory format")
    parser.add_argument(
        "--component",
        type=values.positive,
        default=1,
        metavar="I",
        help="the component to show, counted from 1 (default: 1)",
    )
    parser.add_argument(
        "--frames", type=values.positive, default=21, metavar="N", help="the number of frames to write (default: 21)"
    )
    parser.add_argument(
        "--range",
        nargs=2,
        type=float,
        metavar=("FROM", "TO"),
        help=(
            "the first and last value of the component (default: its extremes in the training data, or else 3 "
            "standard deviations to each side)"
        ),
    )


def run(options: Options) -> None:
    """Write frames that move along one component."""
    require_counts(frames=options.frames)
    from pcavars.cv.diagnostics import motion
    from pcavars.cv.loading import load
    from pcavars.support.output import write_files

    model = load(options.source)
    label = model.truncated(options.component).labels[-1]
    low, high = options.range or _extremes(model, options.source, label)
    frames = enumerate(motion.positions_along(model, options.component, low, high, options.frames))
    content = motion.trajectory_content(options.output, motion.analysed_atoms(model), frames)
    write_files({options.output: content}, options.force)
    print(f"Wrote {options.frames} frames of {label}, from {low:.4g} to {high:.4g}, to {options.output}.")


def _extremes(model: "Model", folder: str, label: str) -> tuple[float, float]:
    """Return the lowest and the highest value of the score `label`: in the training frames, or as the model expects."""
    from pcavars.cv.loading import source_file, training_projection
    from pcavars.plumed.biases.training import assumed_training_ranges

    table = training_projection(source_file(folder))
    if table is not None:
        scores = table.values[:, table.slots([label])]
        return scores.min(), scores.max()
    expected = assumed_training_ranges(model).get(label)
    if expected is None:
        raise PcavarsError(f"the model knows no extremes of {label}. Give them with --range FROM TO")
    return expected.low, expected.high
