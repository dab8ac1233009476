"""`pcavars pick`: write chosen frames as structures."""

from pathlib import Path
from typing import Any

from pcavars.cli import options as shared
from pcavars.cli import values
from pcavars.cli.options import Options, Parser


def configure(parser: Parser) -> None:
    """Add the arguments and flags of `pick` to its parser."""
    parser.add_argument(
        "source",
        metavar="SOURCE",
        type=Path,
        help="a model folder, a reference PDB, or a table with a row for each frame, such as a COLVAR file",
    )
    parser.add_argument("trajectories", metavar="TRAJECTORY", nargs="+", help="the frames to choose from")
    shared.add_output(parser, "DIR", "the folder for the structures and picked.csv")
    parser.add_argument(
        "--topology",
        metavar="FILE",
        help="the topology or a structure of the trajectories' system; PDB, mmCIF and GRO frames need none",
    )
    shared.add_json(parser)

    group = parser.add_argument_group("which frames to pick (give one of the first four)")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    group.add_argument("--at", **several, metavar="NAME=VALUE[,...]", help="the frame nearest each of these points")
    group.add_argument(
        "--windows",
        **several,
        metavar="INPUT",
        help="for each umbrella window NAME.N.dat, as start.N, the frame of least restraint energy",
    )
    group.add_argument(
        "--spread", type=values.positive, metavar="N", help="N frames as far apart as they can be, to start walkers"
    )
    group.add_argument(
        "--clusters", type=values.positive, metavar="N", help="the frame at the heart of each of N k-means clusters"
    )
    group.add_argument(
        "--on",
        type=values.names,
        metavar="A,B",
        help="the columns for --spread and --clusters (default: the scores, or all variables of a table without any)",
    )
    shared.add_reweighting(parser)
    shared.add_action_line(parser)
    shared.add_version(
        parser,
        "use the values that this PLUMED version computes for a reference file (default: those that the file's author "
        "meant)",
        None,
    )
    shared.add_frames(parser, other_topology=False)
    # Here --format is that of the output, so it takes the place of the flag that add_frames has added.
    formats = parser.add_argument_group("formats", conflict_handler="resolve")
    formats.add_argument(
        "--format",
        type=str.lower,
        choices=("pdb", "gro", "rst7"),
        default="pdb",
        help="the format of the structures (default: pdb)",
    )
    formats.add_argument(
        "--trajectory-format",
        metavar="NAME",
        help="the format of the trajectories, such as mdcrd (default: found from their content)",
    )
    shared.add_progress(parser)


def run(options: Options) -> None:
    """Choose the frames, write them, and print their table."""
    ways = shared.keywords(options, "at", "windows", "spread", "clusters")
    if sum(value is not None for value in ways.values()) != 1:
        options.usage_error("give one of --at, --windows, --spread and --clusters")
    if options.reweight and options.clusters is None:
        options.usage_error("--reweight goes with --clusters")
    if options.on and (options.at or options.windows):
        options.usage_error("--on goes with --spread or --clusters")

    from pcavars.cv.picking.api import pick

    # Without --reweight, two of its flags have another use: kT for windows, and the first row of a table as SOURCE.
    temperature = None
    first_row = None
    if not options.reweight:
        first_row, options.first_row = options.first_row, None
        if options.windows:
            temperature, options.temperature = options.temperature, None
    elif any(Path(file).resolve() == options.source.resolve() for file in options.reweight):
        first_row = options.first_row
    weights = shared.bias_weights(options)
    picked = pick(
        _source(options),
        options.trajectories,
        options.output,
        weights=weights,
        temperature=temperature,
        first_row=first_row,
        frames=slice(options.start, options.stop, options.step),
        progress=shared.shows_progress(options),
        **ways,
        **shared.keywords(options, "on", "topology", "format", "trajectory_format", "force"),
        **shared.keywords(options, "timestep", "length_units", "match", "keep_repeats", "separate"),
    )
    shared.show(picked, options.json)


def _source(options: Options) -> Any:
    """Return SOURCE as its path; or a reference file as the flags of its PCAVARS line have it read."""
    if not (options.type or options.arg or options.nopbc or options.plumed_version):
        return options.source

    from pcavars.cv.loading import is_model_file, source_file
    from pcavars.io.formats.tables.colvar import is_colvar

    file = source_file(options.source)
    if is_model_file(file) or is_colvar(file):
        options.usage_error("--type, --arg, --nopbc and --plumed-version are for a reference file as SOURCE")
    return shared.read_source(options.source, options, options.plumed_version)
