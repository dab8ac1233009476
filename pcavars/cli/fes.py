"""`pcavars fes`: compute a free-energy surface."""

from pathlib import Path
from typing import TYPE_CHECKING

from pcavars.cli import options as shared
from pcavars.cli import values
from pcavars.cli.options import Options, Parser
from pcavars.support.errors import listing, warn
from pcavars.support.output import refuse_overwrite, refuse_replacing_input, write_files

if TYPE_CHECKING:
    from pcavars.cv.picking.state_structures import StateStructures
    from pcavars.energy.surfaces.api import SurfaceRequest

_STRUCTURE_FLAGS = (
    "trajectory",
    "topology",
    "format",
    "trajectory_format",
    "length_units",
    "first_row",
    "stop",
    "separate",
    "keep_repeats",
)


def configure(parser: Parser) -> None:
    """Add the arguments and flags of `fes` to its parser."""
    parser.add_argument(
        "files",
        metavar="FILE",
        nargs="+",
        help=(
            "the COLVAR file of each run, walker or umbrella window; or HILLS files; or the STATE file of OPES; or "
            "WHAM's metadata file"
        ),
    )
    parser.add_argument(
        "--on",
        type=values.names,
        metavar="A[,B[,C]]",
        help=(
            "the one to three CVs of the free-energy surface, which can be any columns (default for HILLS and STATE: "
            "the biased CVs)"
        ),
    )
    shared.add_temperature(
        parser,
        "the temperature, if the run's files do not state it; in natural units give kT, and for a multithermal run "
        "the temperature of the result",
    )
    parser.add_argument(
        "--state",
        action="append",
        metavar="NAME:COLUMN=LOW:HIGH[,...]",
        help=(
            "define a state by ranges of columns, of which an end may be left out; give it once for each state "
            "(default: the basins of the surface)"
        ),
    )
    parser.add_argument(
        "--start",
        type=values.whole,
        metavar="ROW",
        help=(
            "the first row of each file to use, from 0 (default: skip the first fifth if the bias grows, as in "
            "metadynamics or OPES, else nothing)"
        ),
    )
    shared.add_output(parser, "FILE", "write the free-energy surface to this file, as a grid", required=False)
    parser.add_argument("--html", type=Path, metavar="FILE", help="write a page with the plots and the verdict")
    shared.add_json(parser)
    shared.add_weighing(parser.add_argument_group("reweighting"))
    _add_grid(parser)
    _add_structures(parser)


def _add_grid(parser: Parser) -> None:
    """Add the flags that shape the grid of the surface."""
    group = parser.add_argument_group("the grid")
    group.add_argument(
        "--bins",
        type=values.positives,
        metavar="N[,M]",
        help="the number of bins along each CV (default: chosen from the amount of data)",
    )
    group.add_argument(
        "--range",
        nargs="+",
        type=values.bound,
        metavar="LOW HIGH",
        help="the range of the grid along each CV (default: that of the data)",
    )
    text = (
        "use a Gaussian kernel density estimate in place of the histogram, with one width, or one for each CV "
        "(without a value: half a bin)"
    )
    group.add_argument("--smooth", nargs="*", type=float, metavar="WIDTH", help=text)
    group.add_argument(
        "--stages",
        type=values.positive,
        default=0,
        metavar="N",
        help="for HILLS, also write the surface after each of N equal parts of the run",
    )


def _add_structures(parser: Parser) -> None:
    """Add the flags that write a frame for each state."""
    group = parser.add_argument_group("the structure of each state")
    group.add_argument(
        "--structures",
        type=Path,
        metavar="DIR",
        help="write the frame at each state's minimum into this folder, and list them in its picked.csv",
    )
    group.add_argument(
        "--trajectory",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="the frames of the runs: a trajectory for each COLVAR file in their order, or the parts of one",
    )
    text = "the system of the trajectories; PDB, mmCIF and GRO frames need none"
    group.add_argument("--topology", metavar="FILE", help=text)
    text = "the format of the structures (default: pdb)"
    group.add_argument("--format", type=str.lower, choices=("pdb", "gro", "rst7"), help=text)
    text = "the format of the trajectories, such as mdcrd (default: found from their content)"
    group.add_argument("--trajectory-format", metavar="NAME", help=text)
    group.add_argument("--length-units", choices=("nm", "A"), help="the length unit of XYZ files (default: A)")
    group.add_argument(
        "--first-row",
        type=values.whole,
        metavar="N",
        help="the row of COLVAR, from 0, that belongs to the first frame (default: found from the data)",
    )
    text = "take structures only from the frames before this one, from 0; the free energy keeps all its rows"
    group.add_argument("--stop", type=values.whole, metavar="FRAME", help=text)
    text = "keep trajectories apart that would be joined as the parts of one run"
    group.add_argument("--separate", action="store_true", default=None, help=text)
    text = "keep frames whose times a restart repeats"
    group.add_argument("--keep-repeats", action="store_true", default=None, help=text)


def run(options: Options) -> None:
    """Compute the free energy, write the files that are asked for, and print the states and the verdict."""
    from pcavars.energy.records.request import ReweightingRequest
    from pcavars.energy.surfaces.api import SurfaceRequest, estimator_of_files
    from pcavars.energy.surfaces.result import table_files

    _check_structure_flags(options)
    smooth = options.smooth or False
    if options.smooth == []:  # the flag without a width
        smooth = True
    asked = SurfaceRequest.of(
        options.on, options.state, options.bins, options.range, smooth, options.stages, has_rows=False
    )
    possible_outputs = _claim_outputs(options, asked)
    weighing = shared.keywords(options, "units", "hills", "keep", "walkers", "repeats")
    request = ReweightingRequest.of(options.temperature, options.bias_column, inputs=(), **weighing)
    structures = _open_trajectories(options)
    estimator = estimator_of_files(options.files, options.inputs, asked, request, options.start)
    result = estimator.result()

    files = {}
    if options.output is not None:
        files.update(table_files(result, options.output))
    if options.html is not None:
        from pcavars.pages.fes_page import free_energy_page

        files[options.html] = free_energy_page(result)
    if structures is not None:
        files.update(structures.files(result.states, estimator.state_rows(), options.first_row))
    write_files(files, options.force)

    earlier = [path for path in possible_outputs if path not in files and path.exists()]
    if earlier:
        warn(f"picked.csv does not list {listing(earlier)}, which this call left as it found them")
    shared.show(result, options.json)
    if files:
        shared.say(f"Wrote {', '.join(map(str, files))}")
    elif not options.json:
        shared.say("-o FILE writes the free-energy surface, and --html FILE plots it")


def _check_structure_flags(options: Options) -> None:
    """Report a wrong call if --structures lacks its trajectories, or if its flags are given without it."""
    if options.structures is None:
        for name in _STRUCTURE_FLAGS:
            if getattr(options, name) is not None:
                options.usage_error(f"--{name.replace('_', '-')} needs --structures DIR")
    elif not options.trajectory:
        options.usage_error("--structures needs the frames of the runs: give them with --trajectory")


def _open_trajectories(options: Options) -> "StateStructures | None":
    """Open the trajectories of --structures, which raises if they cannot give structures; None without that flag."""
    if options.structures is None:
        return None
    from pcavars.cv.picking.state_structures import StateStructures
    from pcavars.io.trajectory.sources import ReadOptions

    reading = ReadOptions(
        slice(options.stop),
        length_units=options.length_units,
        format=options.trajectory_format,
        keep_repeats=bool(options.keep_repeats),
        separate=bool(options.separate),
    )
    return StateStructures(options.structures, options.trajectory, options.topology, options.format or "pdb", reading)


def _claim_outputs(options: Options, asked: "SurfaceRequest") -> list[Path]:
    """List the files that may be written, and raise before the work begins if one of them may not be."""
    from pcavars.energy.surfaces.result import stage_paths

    outputs = []
    if options.output is not None:
        outputs += [options.output, *stage_paths(options.output, options.stages)]
    if options.html is not None:
        if outputs and options.output.resolve() == options.html.resolve():
            options.usage_error("-o and --html need different files")
        outputs.append(options.html)
    if options.structures is not None:
        from pcavars.cv.picking.state_structures import structure_paths

        paths = structure_paths(options.structures, asked.possible_states, options.format or "pdb")
        taken = {path.resolve() for path in [*paths, options.structures, *options.structures.parents]}
        for output in outputs:
            if output.resolve() in taken:
                options.usage_error(f"--structures needs the name {output}, so choose another for -o or --html")
        outputs += paths
    trajectories = options.trajectory or []
    refuse_replacing_input(outputs, [*options.files, *options.hills, *options.inputs, *trajectories, options.topology])
    refuse_overwrite(outputs, options.force)
    return outputs
