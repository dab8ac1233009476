"""`pcavars convert`: repair a reference file, or import and export modes."""

from pathlib import Path
from typing import TYPE_CHECKING, cast

from pcavars.cli import options as shared
from pcavars.cli import values
from pcavars.cli.options import Options, Parser
from pcavars.support.errors import PcavarsError, number_of, warn
from pcavars.support.output import refuse_replacing_input

if TYPE_CHECKING:
    from pcavars.cv.estimators.base import Results
    from pcavars.cv.model.model import Model
    from pcavars.cv.reference.reference import Reference
    from pcavars.io.trajectory.origins import FrameOrigins

# These flags apply only when vectors are imported.
_IMPORT_FLAGS = ("select", "fit", "no_fit", "target", "index", "average", "eigenvalues", "mass_weighted", "normalize")


def configure(parser: Parser) -> None:
    """Add the arguments and flags of `convert` to its parser."""
    parser.add_argument(
        "source",
        metavar="IN",
        type=Path,
        help="a reference PDB, a model, eigenvec.trr, evecs.dat, .nmd, or plain vectors",
    )
    shared.add_output(parser, "OUT", "what to write: a model folder, or a .pdb, .trr, .nmd or .npz file")
    parser.add_argument(
        "-n", "--n-components", type=values.positive, metavar="K", help="keep the first K components (default: all)"
    )
    parser.add_argument(
        "--topology",
        metavar="FILE",
        help="the topology of the simulated system, for atom numbers and masses; a model is moved to that system",
    )
    shared.add_action(parser, what="a folder's plumed.dat")
    shared.add_version(
        parser,
        "keep the values that this PLUMED version gave for a reference file (default: those that the file's author "
        "meant)",
        None,
    )
    parser.add_argument(
        "--style",
        choices=("directions", "end-points", "pcarmsd"),
        default="directions",
        help=(
            "the form of a .pdb output: DIRECTION frames for PCAVARS, end points, or vectors for PCARMSD (default: "
            "directions)"
        ),
    )
    parser.add_argument(
        "--normalize", action="store_true", help="scale the vectors to length 1, so that scores are in nm"
    )
    _add_import_flags(parser)
    shared.add_action_line(parser, pbc=False)


def _add_import_flags(parser: Parser) -> None:
    """Add the flags that tell what another tool's file leaves unsaid."""
    atoms = shared.add_atoms(parser, "the atoms that the file names")
    atoms.add_argument(
        "--no-fit", action="store_true", help="say that the vectors were computed without superposing the frames"
    )
    atoms.add_argument(
        "--target", metavar="FILE", help="the structure on which the frames were superposed, if IN does not hold it"
    )
    group = parser.add_argument_group("for PCARMSD vectors and plain vectors")
    group.add_argument("--average", metavar="FILE", help="the average structure, as a PDB, .npy or text file")
    group.add_argument("--eigenvalues", metavar="FILE", help="the eigenvalues, as a .npy or text file")
    group.add_argument(
        "--length-units",
        choices=("nm", "A"),
        help="the length unit of plain arrays (default: found from the topology, the bond lengths or a PDB average)",
    )


def run(options: Options) -> None:
    """Repair a reference file; or read the source as a model, and write that as a folder or for another tool."""
    from pcavars.cli.summary import print_summary
    from pcavars.cv.convert.exports import export_modes
    from pcavars.cv.convert.imports import is_model
    from pcavars.plumed.folder import write_folder

    output = options.output
    to_folder = not output.suffix or output.is_dir()
    if to_folder:
        shared.claim_folder(options, [options.source, options.topology, options.average, options.target])
        if options.style != "directions":
            options.usage_error("--style is for an output that ends in .pdb")
    refuse_replacing_input([output], [options.topology, options.average, options.target])

    reference = _read_reference(options)
    to_reference = output.suffix.lower() == ".pdb" and options.style == "directions"
    if reference is not None and to_reference and not _given_import_flags(options):
        _repair(reference, options)
        return

    results = None
    if is_model(options.source):
        model, results = _stored_model(options)
    else:
        model = _imported_model(reference, options)
    if to_folder:
        write_folder(results or model, output, action=options.action, force=options.force)
        print_summary(model, output)
    else:
        written = export_modes(model, output, style=options.style, force=options.force)
        print(f"Wrote {number_of(model.n_components, 'component')} to {' and '.join(map(str, written))}.")


def _read_reference(options: Options) -> "Reference | None":
    """Read the source if it is a reference file for PCAVARS, and else return None."""
    from pcavars.cv.convert.imports import is_reference_file

    if options.average is None and options.source.is_file() and is_reference_file(options.source):
        return cast("Reference", shared.read_source(options.source, options, options.plumed_version))
    if options.type or options.arg:
        raise PcavarsError(f"--type and --arg are for reference files, and {options.source} is none")
    return None


def _given_import_flags(options: Options) -> list[str]:
    """List those of the given flags that apply only when vectors are imported."""
    return [f"--{name.replace('_', '-')}" for name in _IMPORT_FLAGS if getattr(options, name)]


def _repair(reference: "Reference", options: Options) -> None:
    """Write a reference file so that all versions of PLUMED read it alike. Say what changed, and warn of the rest."""
    from dataclasses import replace

    from pcavars.cv.reference.check import check

    repaired, changes = reference.repaired()
    n_directions = len(repaired.frames) - 1  # the first frame is the structure
    wanted = options.n_components or n_directions
    if wanted > n_directions:
        raise PcavarsError(f"{wanted} directions were asked for, but {reference.name} has {n_directions}")
    if wanted < n_directions:
        changes.append(f"kept only {number_of(wanted, 'direction')}")
        repaired = replace(repaired, frames=repaired.frames[: wanted + 1])

    repaired.write(options.output, force=options.force)
    print("\n".join(changes) or "nothing needed changing")
    print(f"Wrote {options.output}.")
    if not options.output.is_file():  # a pipe cannot be read back
        return
    for finding in check(options.output, topology=options.topology).findings:
        if finding.effects:
            warn(f"this cannot be repaired without changing the file's values: {finding.message}. {finding.cure}")


def _imported_model(reference: "Reference | None", options: Options) -> "Model":
    """Make a model of the source: of the `reference` if it was read as one, or else of another tool's vectors."""
    from pcavars.cv.convert.imports import import_modes

    return import_modes(
        reference or options.source,
        fit=False if options.no_fit else options.fit,
        pbc=not options.nopbc,
        **shared.keywords(options, "topology", "select", "target", "index", "average", "eigenvalues"),
        **shared.keywords(options, "mass_weighted", "n_components", "normalize", "length_units"),
    )


def _stored_model(options: Options) -> tuple["Model", "Results | None"]:
    """Load the source as a model, keep the components of -n, and move it to the system of --topology.

    Returns:
        That model; and the projection of its training frames on it, if its folder has them.
    """
    import numpy as np

    from pcavars.cv.estimators.base import Results
    from pcavars.cv.features.transfer import model_for_system
    from pcavars.cv.loading import PROJECTION_FILE, load, source_file, training_projection
    from pcavars.cv.model.variable import projector_of

    flags = _given_import_flags(options)
    if options.nopbc:
        flags.append("--nopbc")
    if flags:
        raise PcavarsError(f"{options.source} is a model already, so {', '.join(flags)} cannot apply")
    whole = load(options.source)
    model = whole.truncated(options.n_components or whole.n_components)
    if options.topology is not None:
        model = model_for_system(model, options.topology)
    table = training_projection(source_file(options.source))
    if table is None or table.times is None:
        return model, None

    # The components that are left out add to the residual. A frame's distance from the mean stays the same.
    columns = table.values[:, table.slots(whole.columns)]
    scores = columns[:, :-1]
    squared_distances = columns[:, -1] ** 2 + (scores @ projector_of(whole).gram * scores).sum(axis=1)
    kept_scores = scores[:, : model.n_components]
    residuals = np.nan_to_num(projector_of(model).residuals(squared_distances, kept_scores))
    origins = _stored_origins(source_file(options.source).with_name(PROJECTION_FILE), len(scores))
    return model, Results(model, table.times, kept_scores, residuals, table.optional("weight"), origins)


def _stored_origins(path: Path, n_rows: int) -> "FrameOrigins | None":
    """Read the file and frame of each row of a projection table. Return None unless its comments trace all `n_rows`."""
    import numpy as np

    from pcavars.cv.picking.traces import read_traces
    from pcavars.io.trajectory.origins import FrameOrigins, joined_origins

    traces = read_traces(path)
    if sum(trace.n_rows for trace in traces) != n_rows or any(trace.n_rows < 1 for trace in traces):
        return None
    parts = []
    for trace in traces:
        frames = trace.first_frame + trace.step * np.arange(trace.n_rows)
        parts.append(FrameOrigins((trace.file,), np.zeros_like(frames), frames))
    return joined_origins(parts)
