"""`pcavars project`: compute the CVs of trajectories offline."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

from pcavars.cli import options as shared
from pcavars.cli.options import Options, Parser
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
    parser.add_argument("--chain", metavar="ID", help="the chain to take from experimental structures")
    parser.add_argument(
        "--derivatives", type=Path, metavar="FILE", help="also write the derivatives, as DUMPDERIVATIVES does"
    )
    parser.add_argument(
        "--numerical", action="store_true", help="compute the derivatives by central differences, and not analytically"
    )
    shared.add_action_line(parser)
    shared.add_frames(parser)
    shared.add_execution(parser)


def run(options: Options) -> None:
    """Project the frames, and write their values and any derivatives."""
    output = _claim_outputs(options)

    import numpy as np

    from pcavars.cv.frames.opening import open_runs_for, time_unit_of, warn_of_frame_times
    from pcavars.cv.model.variable import projector_of
    from pcavars.io.execution.choice import choose_engine
    from pcavars.io.formats.tables.colvar import format_colvar, table_content

    projector = projector_of(shared.read_source(options.source, options, options.plumed_version))
    if options.nopbc:
        projector = projector.without_box()
    columns = ("time", *projector.columns)
    with shared.dask_client(options) as client:
        engine = choose_engine(client, options.workers, progress=shared.shows_progress(options))
        runs = open_runs_for(projector, options.trajectories, shared.read_options(options), engine, options.colvar)
        is_bare = output is not None and output.suffix.lower() in (".csv", ".npy")  # these cannot say so themselves
        warn_of_frame_times(runs, "the time column counts frames", always=is_bare)
        time_unit = time_unit_of(runs)
        chunks = engine.stream(runs, lambda frames: np.column_stack([frames.times, projector.values(frames)]))
        rows = np.concatenate(list(chunks))

        files: dict[Path, Content] = {}
        if output is not None:
            files[output] = table_content(output, columns, [rows], time_unit)
        if options.derivatives is not None:
            files[options.derivatives] = _derivatives_table(projector, runs, engine, options)
        write_files(files, options.force)
    if output is None:
        with standard_output():
            sys.stdout.writelines(format_colvar(columns, [rows], time_unit=time_unit))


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
