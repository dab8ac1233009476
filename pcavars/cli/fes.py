from pathlib import Path

from pcavars.cli import options as shared
from pcavars.cli.options import Options, Parser
from pcavars.support.limits import require_counts
from pcavars.support.output import refuse_overwrite, refuse_replacing_input, write_files


def configure(parser: Parser) -> None:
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
        type=shared.names,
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
        type=shared.whole,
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
    group = parser.add_argument_group("the grid")
    group.add_argument(
        "--bins",
        type=shared.positives,
        metavar="N[,M]",
        help="the number of bins along each CV (default: chosen from the amount of data)",
    )
    group.add_argument(
        "--range",
        nargs="+",
        type=shared.bound,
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
        type=shared.positive,
        default=0,
        metavar="N",
        help="for HILLS, also write the surface after each of N equal parts of the run",
    )


def run(options: Options) -> None:
    from pcavars.energy.surfaces.api import free_energy
    from pcavars.energy.surfaces.result import stage_paths, table_files

    require_counts(stages=options.stages or None)
    table, page = options.output, options.html
    if table is not None and page is not None and table.resolve() == page.resolve():
        options.usage_error("-o and --html need different files")
    outputs = [*([table, *stage_paths(table, options.stages)] if table else []), *([page] if page else [])]
    refuse_replacing_input(outputs, [*options.files, *options.hills, *options.inputs])
    refuse_overwrite(outputs, options.force)
    same = {name: getattr(options, name) for name in (*shared.WEIGHING, "start", "bins", "range", "stages")}
    same["smooth"] = options.smooth is not None and (options.smooth or True)
    result = free_energy(
        options.files, options.on, options.temperature, states=options.state, bias_columns=options.bias_column, **same
    )
    files = {} if table is None else table_files(result, table)
    if page is not None:
        from pcavars.pages.fes_page import free_energy_page

        files[page] = free_energy_page(result)
    write_files(files, options.force)
    shared.show(result, options.json)
    if outputs:
        shared.say(f"Wrote {', '.join(map(str, outputs))}")
    elif not options.json:
        shared.say("-o FILE writes the free-energy surface, and --html FILE plots it")
