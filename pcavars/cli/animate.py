from pcavars.cli import options as shared
from pcavars.cli.options import Options, Parser
from pcavars.support.errors import PcavarsError
from pcavars.support.limits import require_counts


def configure(parser: Parser) -> None:
    parser.add_argument("source", metavar="DIR", help="a model folder")
    shared.add_output(parser, "FILE", "the file to write: a multi-model .pdb, or another trajectory format")
    parser.add_argument(
        "--component",
        type=shared.positive,
        default=1,
        metavar="I",
        help="the component to show, counted from 1 (default: 1)",
    )
    parser.add_argument(
        "--frames", type=shared.positive, default=21, metavar="N", help="the number of frames to write (default: 21)"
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
    require_counts(frames=options.frames)
    from pcavars.cv.diagnostics import motion
    from pcavars.cv.loading import load, source_file, training_projection
    from pcavars.plumed.biases.training import assumed_spreads
    from pcavars.support.output import write_files

    model = load(options.source)
    label = model.truncated(options.component).labels[-1]
    if options.range is not None:
        low, high = options.range
    elif (table := training_projection(source_file(options.source))) is not None:
        scores = table.values[:, table.slots([label])]
        low, high = scores.min(), scores.max()
    elif spread := assumed_spreads(model).get(label):
        low, high = spread.low, spread.high
    else:
        raise PcavarsError(f"the model knows no extremes of {label}. Give them with --range FROM TO")
    frames = enumerate(motion.swing(model, options.component, low, high, options.frames))
    write_files(
        {options.output: motion.trajectory_content(options.output, motion.analysed_atoms(model), frames)}, options.force
    )
    print(f"Wrote {options.frames} frames of {label}, from {low:.4g} to {high:.4g}, to {options.output}.")
