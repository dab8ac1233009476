"""`pcavars animate`: write the motion of one component as frames, or as arrows."""

import math
import shlex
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
    shared.add_output(
        parser,
        "FILE",
        "the file to write: a movie as .pdb or in another trajectory format; or arrows, as .pml for PyMOL or .bild "
        "for ChimeraX",
    )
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
            "standard deviations to each side; arrows start at the mean, and span half of that)"
        ),
    )


def run(options: Options) -> None:
    """Write frames that move along one component, or arrows that point along it."""
    require_counts(frames=options.frames)
    from pcavars.cv.diagnostics.viewers import ARROW_SUFFIXES, arrow_files, movie_content
    from pcavars.cv.loading import load
    from pcavars.support.output import refuse_replacing_input, write_files

    if options.range and not all(map(math.isfinite, options.range)):
        options.usage_error("--range needs two finite numbers")
    output = options.output
    suffix = output.suffix.lower()
    model = load(options.source)
    label = model.truncated(options.component).labels[-1]
    low, high = options.range or _extremes(model, options.source, label)
    if suffix in ARROW_SUFFIXES:
        if not options.range:
            low, high = 0.0, (high - low) / 2
        if low == high:
            raise PcavarsError(f"arrows from {low:.4g} to {high:.4g} have no length. Give two values with --range")
        files = arrow_files(model, options.component, low, high, output)
        written = "arrows"
    else:
        files = {output: movie_content(model, options.component, low, high, options.frames, output)}
        written = f"{options.frames} frames"
    refuse_replacing_input(list(files), model.info.get("trajectories", []))
    write_files(files, options.force)

    print(f"Wrote {written} of {label}, from {low:.4g} to {high:.4g}, to {' and '.join(map(str, files))}.")
    if suffix in (".pdb", *ARROW_SUFFIXES):
        print("Each atom's B-factor is the distance in Angstrom that it moves over this range.")
    if suffix in ARROW_SUFFIXES:
        viewer = "pymol" if suffix == ".pml" else "chimerax"
        print(f"Open with: {shlex.join([viewer, *map(str, files)])}")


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
