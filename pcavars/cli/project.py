"""`pcavars project`: compute the CVs of trajectories offline."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pcavars.cli import options as shared
from pcavars.cli.options import Options, Parser
from pcavars.support.errors import warn
from pcavars.support.output import Content, refuse_overwrite, refuse_replacing_input, standard_output, write_files

if TYPE_CHECKING:
    from pcavars.cv.spaces.projector import Projector
    from pcavars.io.execution.engine import Engine
    from pcavars.io.trajectory.runs import Run


def configure(parser: Parser) -> None:
    """Add the arguments and flags of `project` to its parser."""
    parser.add_argument("source", metavar="SOURCE", type=Path, help="a model folder, its model.npz, or a reference PDB")
    parser.add_argument(
        "trajectories",
        metavar="TRAJECTORY",
        nargs="+",
        help="trajectories or structures; or COLVAR files, if the CVs are made of columns",
    )
    shared.add_output(
        parser,
        "FILE",
        "the file to write: a COLVAR table, or a .csv or .npy file (default: standard output)",
        required=False,
    )
    shared.add_version(
        parser,
        "give the values that this PLUMED version computes for a reference file (default: those that the file's "
        "author meant)",
        None,
    )
    parser.add_argument(
        "--colvar",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="the COLVAR files with the arguments, for a reference file that has both atoms and arguments",
    )
    parser.add_argument(
        "--chain", metavar="ID", help="the chains or segments, as in A,C, to take from structures or from --topology"
    )
    parser.add_argument(
        "--derivatives", type=Path, metavar="FILE", help="also write the derivatives, as DUMPDERIVATIVES does"
    )
    parser.add_argument(
        "--numerical", action="store_true", help="compute the derivatives by central differences, and not analytically"
    )
    parser.add_argument(
        "--features",
        action="store_true",
        help="add a column for each distance, angle, contact or column of which the model is made",
    )
    shared.add_action_line(parser)
    shared.add_frames(parser)
    shared.add_reweighting(parser)
    shared.add_execution(parser)


def run(options: Options) -> None:
    """Project the frames, and write their values and any derivatives."""
    output = _claim_outputs(options)
    weights = shared.bias_weights(options)

    from pcavars.cv.frames.opening import open_runs_for, warn_of_frame_times
    from pcavars.cv.model.table_fingerprints import FINGERPRINTS
    from pcavars.cv.model.variable import projector_of
    from pcavars.cv.projecting import printed_space, project_runs
    from pcavars.io.execution.choice import choose_engine
    from pcavars.io.formats.tables.colvar import format_colvar, table_content

    variable = shared.read_source(options.source, options, options.plumed_version)
    projector = projector_of(variable)
    if options.nopbc:
        projector = projector.without_box()
    features = printed_space(projector) if options.features else None
    is_bare = output is not None and output.suffix.lower() in (".csv", ".npy")  # these have no header for remarks
    with shared.dask_client(options) as client:
        engine = choose_engine(client, options.workers, progress=shared.shows_progress(options))
        runs = open_runs_for(projector, options.trajectories, shared.read_options(options), engine, options.colvar)
        warn_of_frame_times(runs, "the time column counts frames", always=is_bare)
        table = project_runs(variable, projector, runs, engine, features, weights, options.start is not None)
        header: dict[str, Any] = {"time_unit": table.time_unit, "settings": table.settings, "comments": table.comments}

        files: dict[Path, Content] = {}
        if output is not None:
            files[output] = table_content(output, table.names, [table.values], **header)
        if options.derivatives is not None:
            files[options.derivatives] = _derivatives_table(projector, runs, engine, options)
        write_files(files, options.force)
    if output is None:
        with standard_output():
            sys.stdout.writelines(format_colvar(table.names, [table.values], **header))
    if is_bare and set(table.settings) - {FINGERPRINTS}:
        warn(
            f"{output} has no place for the periods of angles, nor for the temperature and the origin of weights. For "
            "'pcavars fes', write a COLVAR table instead, such as scores.dat"
        )
    for remark in table.remarks:
        shared.say(remark)


def _claim_outputs(options: Options) -> Path | None:
    """Raise before the work begins if an output may not be written. Return the values' file, or None to print them."""
    if options.numerical and options.derivatives is None:
        options.usage_error("--numerical goes with --derivatives FILE")
    if options.derivatives is not None and options.derivatives == options.output:
        options.usage_error("--derivatives needs another file than --output")

    from pcavars.cv.loading import source_file

    output = None if str(options.output) == "-" else options.output
    outputs = [path for path in (output, options.derivatives) if path]
    inputs = [source_file(options.source), *options.trajectories, *(options.colvar or ()), options.topology]
    inputs += [*(options.reweight or ()), *options.inputs, *options.hills]
    refuse_replacing_input(outputs, inputs)
    refuse_overwrite(outputs, options.force)
    return output


def _derivatives_table(projector: "Projector", runs: "list[Run]", engine: "Engine", options: Options) -> Content:
    """Return the content of the file of --derivatives. They are computed chunk by chunk, while it is written."""
    from pcavars.cv.frames.opening import time_unit_of
    from pcavars.cv.spaces.projector import derivative_rows
    from pcavars.io.formats.tables.colvar import table_content

    derive = projector.numerical_derivatives if options.numerical else projector.derivatives
    bytes_a_frame = 8 * len(projector.columns) * (3 * len(projector.selection) + len(projector.origin))
    blocks = engine.stream(runs, lambda frames: derivative_rows(frames.times, derive(frames)), bytes_a_frame)
    return table_content(options.derivatives, ("time", "parameter", *projector.columns), blocks, time_unit_of(runs))
