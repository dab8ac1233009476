"""`pcavars diagnose`: print a model's tests of convergence."""

from pathlib import Path
from typing import TYPE_CHECKING

from pcavars.cli import options as shared
from pcavars.cli.options import Options, Parser
from pcavars.support.output import Content, refuse_overwrite, refuse_replacing_input, write_files

if TYPE_CHECKING:
    from pcavars.cv.diagnostics.evidence import Evidence


def configure(parser: Parser) -> None:
    """Add the arguments and flags of `diagnose` to its parser."""
    add_shared_arguments(parser)
    tables = parser.add_argument_group("tables of atoms, with their residues")
    tables.add_argument("--rmsf", type=Path, metavar="FILE", help="write each atom's RMSF in nm, as CSV")
    tables.add_argument("--correlations", type=Path, metavar="FILE", help="write the cross-correlations, as CSV")
    tables.add_argument("--force", action="store_true", help="replace existing files")


def add_shared_arguments(parser: Parser) -> None:
    """Add the model, its frames and the other flags that `diagnose` and `report` both take."""
    parser.add_argument("source", metavar="DIR", help="a model folder")
    parser.add_argument(
        "trajectories",
        metavar="TRAJECTORY",
        nargs="*",
        help="the trajectories to analyse (default: those that the model was built from)",
    )
    shared.add_temperature(parser, "the temperature for free energies, frequencies and entropies (default: 300)")
    shared.add_json(parser)
    shared.add_frames(parser)


def run(options: Options) -> None:
    """Print the model's diagnostics, and write the tables that were asked for."""
    from pcavars.cv.diagnostics.atom_tables import atom_labels, format_atom_csv
    from pcavars.cv.diagnostics.diagnostics import correlations_by_atom, diagnose_evidence, rmsf_by_atom
    from pcavars.cv.loading import source_file

    paths = [path for path in (options.rmsf, options.correlations) if path is not None]
    if len({path.resolve() for path in paths}) < len(paths):
        options.usage_error("--rmsf and --correlations need two different files")
    refuse_replacing_input(paths, [source_file(options.source), options.topology, *options.trajectories])
    refuse_overwrite(paths, options.force)
    result = diagnose_evidence(evidence(options), options.temperature)

    files: dict[Path, Content] = {}
    if options.rmsf is not None:
        atoms, rmsf = rmsf_by_atom(result)
        files[options.rmsf] = format_atom_csv(atoms, ["rmsf_nm"], rmsf[:, None])
    if options.correlations is not None:
        atoms, correlations = correlations_by_atom(result)
        files[options.correlations] = format_atom_csv(atoms, atom_labels(atoms), correlations)
    write_files(files, options.force)
    shared.show(result, options.json)
    for path in files:
        shared.say(f"Wrote {path}")


def evidence(options: Options) -> "Evidence":
    """Load the model, and read the frames that it is judged on: those given, or those that it was built from."""
    from pcavars.cv.diagnostics.evidence import gather_evidence

    flags = ("start", "stop", "step", "topology", "timestep", "format")
    if not options.trajectories and any(getattr(options, flag) is not None for flag in flags):
        options.usage_error("--start, --stop, --step, --topology, --timestep and --format need the trajectories")
    return gather_evidence(options.source, options.trajectories or None, shared.read_options(options))
