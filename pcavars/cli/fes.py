"""`pcavars fes`: compute a free-energy surface."""

from pathlib import Path

from pcavars.cli import options as shared
from pcavars.cli import values
from pcavars.cli.options import Options, Parser
from pcavars.support.limits import require_counts
from pcavars.support.output import refuse_overwrite, refuse_replacing_input, write_files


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


def run(options: Options) -> None:
    """Compute the free energy, write the files that are asked for, and print the states and the verdict."""
    from pcavars.energy.surfaces.api import free_energy
    from pcavars.energy.surfaces.result import table_files

    require_counts(stages=options.stages or None)
    outputs = _claim_outputs(options)
    smooth = options.smooth or False
    if options.smooth == []:  # the flag without a width
        smooth = True
    result = free_energy(
        options.files,
        options.on,
        options.temperature,
        states=options.state,
        bias_columns=options.bias_column,
        smooth=smooth,
        **shared.keywords(options, *shared.WEIGHING, "start", "bins", "range", "stages"),
    )

    files = {}
    if options.output is not None:
        files.update(table_files(result, options.output))
    if options.html is not None:
        from pcavars.pages.fes_page import free_energy_page

        files[options.html] = free_energy_page(result)
    write_files(files, options.force)

    shared.show(result, options.json)
    if outputs:
        shared.say(f"Wrote {', '.join(map(str, outputs))}")
    elif not options.json:
        shared.say("-o FILE writes the free-energy surface, and --html FILE plots it")


def _claim_outputs(options: Options) -> list[Path]:
    """List the files that will be written, and raise before the work begins if one of them may not be."""
    from pcavars.energy.surfaces.result import stage_paths

    outputs = []
    if options.output is not None:
        outputs += [options.output, *stage_paths(options.output, options.stages)]
    if options.html is not None:
        if outputs and options.output.resolve() == options.html.resolve():
            options.usage_error("-o and --html need different files")
        outputs.append(options.html)
    refuse_replacing_input(outputs, [*options.files, *options.hills, *options.inputs])
    refuse_overwrite(outputs, options.force)
    return outputs
