"""`pcavars filter`: keep only the motion along chosen components."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pcavars.cli import options as shared
from pcavars.cli import values
from pcavars.cli.options import Options, Parser
from pcavars.support.output import refuse_replacing_input


def configure(parser: Parser) -> None:
    """Add the arguments and flags of `filter` to its parser."""
    parser.add_argument("source", metavar="DIR", help="a model folder")
    parser.add_argument("trajectories", metavar="TRAJECTORY", nargs="+", help="the trajectories to filter")
    shared.add_output(
        parser,
        "FILE",
        "the file to write: .pdb, .xtc, .trr, .dcd, .nc or .xyz for the analysed atoms, or .npy for any features",
    )
    parser.add_argument(
        "--components",
        type=values.positives,
        metavar="1,2",
        help="the components to keep, counted from 1 (default: all)",
    )
    parser.add_argument(
        "--structure",
        type=Path,
        metavar="FILE",
        help="also write the mean structure as a PDB file, which a viewer needs as the topology",
    )
    parser.add_argument("--errors", type=Path, metavar="FILE", help="also write each frame's reconstruction error")
    shared.add_frames(parser)


def run(options: Options) -> None:
    """Rebuild the frames from the chosen components, write them as they come, and print how much that loses."""
    from functools import partial

    import numpy as np

    from pcavars.cv.diagnostics import motion
    from pcavars.cv.frames.opening import open_runs_for, time_unit_of
    from pcavars.cv.loading import load
    from pcavars.cv.model.variable import projector_of
    from pcavars.io.execution.local import LocalEngine
    from pcavars.io.formats.tables.colvar import format_colvar, table_content
    from pcavars.support.output import Content, write_files

    output = options.output
    engine = LocalEngine()
    model = load(options.source)
    refuse_replacing_input([output, options.structure, options.errors], options.trajectories)
    rebuild = partial(motion.filter_frames, model, motion.component_factors(model, options.components))
    runs = open_runs_for(projector_of(model), options.trajectories, shared.read_options(options), engine)
    errors = []

    def chunks() -> Iterator[tuple[Any, Any]]:
        """Yield the times and the rebuilt frames of each chunk, and note their errors on the way."""
        for times, rebuilt, chunk_errors in engine.stream(runs, rebuild):
            errors.append(np.column_stack([times, chunk_errors]))
            yield times, rebuilt

    files: dict[Path, Content] = {}
    if output.suffix.lower() == ".npy":
        files[output] = table_content(output, (), (rebuilt for _, rebuilt in chunks()))
    else:
        frames = (frame for chunk in chunks() for frame in zip(*chunk, strict=True))
        files[output] = motion.trajectory_content(output, motion.analysed_atoms(model), frames)
    if options.structure is not None:
        files[options.structure] = motion.pdb_models(motion.analysed_atoms(model), [model.origin.reshape(-1, 3)])
    if options.errors is not None:
        # The errors are read only when the output has filled them in.
        files[options.errors] = format_colvar(("time", "error"), errors, time_unit=time_unit_of(runs))
    write_files(files, options.force)
    frame_errors = np.concatenate(errors)[:, 1]
    print(
        f"Wrote {len(frame_errors)} frames to {output}. Reconstruction error: mean {frame_errors.mean():.6g}, "
        f"largest {frame_errors.max():.6g} {model.space.error_unit}."
    )
