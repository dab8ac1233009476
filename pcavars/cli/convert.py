from pathlib import Path
from typing import TYPE_CHECKING

from pcavars.cli import options as shared
from pcavars.cli.options import Options, Parser
from pcavars.support.errors import PcavarsError, number_of, warn
from pcavars.support.output import refuse_replacing_input

if TYPE_CHECKING:
    from pcavars.cv.estimators.base import Results
    from pcavars.cv.model.model import Model
    from pcavars.cv.reference.reference import Reference

_IMPORT_FLAGS = (
    "topology",
    "select",
    "fit",
    "no_fit",
    "target",
    "index",
    "average",
    "eigenvalues",
    "mass_weighted",
    "normalize",
)


def configure(parser: Parser) -> None:
    parser.add_argument(
        "source",
        metavar="IN",
        type=Path,
        help="a reference PDB, a model, eigenvec.trr, evecs.dat, .nmd, or plain vectors",
    )
    shared.add_output(parser, "OUT", "what to write: a model folder, or a .pdb, .trr, .nmd or .npz file")
    parser.add_argument(
        "-n", "--n-components", type=shared.positive, metavar="K", help="keep the first K components (default: all)"
    )
    parser.add_argument(
        "--topology", metavar="FILE", help="the topology of the simulated system, for atom numbers and masses"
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
        "--length-units", choices=("nm", "A"), default="nm", help="the length unit of plain arrays (default: nm)"
    )
    shared.add_action_line(parser, pbc=False)


def run(options: Options) -> None:
    from pcavars.cli.summary import print_summary
    from pcavars.cv.convert.exports import export_modes
    from pcavars.cv.convert.imports import is_reference_file
    from pcavars.plumed.folder import write_folder

    output = options.output
    to_folder = not output.suffix or output.is_dir()
    if to_folder:
        shared.claim_folder(options, [options.source, options.topology, options.average, options.target])
        if options.style != "directions":
            options.usage_error("--style is for an output that ends in .pdb")
    refuse_replacing_input([output], [options.topology, options.average, options.target])
    reference = None
    if options.average is None and options.source.is_file() and is_reference_file(options.source):
        reference = shared.read_source(options.source, options, options.plumed_version)
        if output.suffix.lower() == ".pdb" and options.style == "directions" and not _import_flags(options, "topology"):
            return _repair(reference, options)  # type: ignore[arg-type]
    elif options.type or options.arg:
        raise PcavarsError(f"--type and --arg are for reference files, and {options.source} is none")
    model, results = _model(reference, options)  # type: ignore[arg-type]
    if to_folder:
        write_folder(results or model, output, action=options.action, force=options.force)
        return print_summary(model, output)
    written = export_modes(model, output, style=options.style, force=options.force)
    print(f"Wrote {number_of(model.n_components, 'component')} to {' and '.join(map(str, written))}.")


def _import_flags(options: Options, *allowed: str) -> list[str]:
    return [f"--{flag.replace('_', '-')}" for flag in _IMPORT_FLAGS if getattr(options, flag) and flag not in allowed]


def _repair(reference: "Reference", options: Options) -> None:
    from dataclasses import replace

    from pcavars.cv.reference.check import check

    repaired, changes = reference.repaired()
    if (count := options.n_components) is not None:
        if count >= len(repaired.frames):
            raise PcavarsError(
                f"{count} directions were asked for, but {reference.name} has {len(repaired.frames) - 1}"
            )
        changes += [f"kept only {number_of(count, 'direction')}"] if count + 1 < len(repaired.frames) else []
        repaired = replace(repaired, frames=repaired.frames[: count + 1])
    repaired.write(options.output, force=options.force)
    print("\n".join([*(changes or ["nothing needed changing"]), f"Wrote {options.output}."]))
    for finding in check(options.output, topology=options.topology).findings if options.output.is_file() else ():
        if finding.effects:
            warn(f"this cannot be repaired without changing the file's values: {finding.message}. {finding.cure}")


def _model(reference: "Reference | None", options: Options) -> tuple["Model", "Results | None"]:
    """The model, and its training projection if it comes from a folder that has one."""
    import numpy as np

    from pcavars.cv.convert.imports import import_modes, is_model
    from pcavars.cv.estimators.base import Results
    from pcavars.cv.loading import load, source_file, training_projection
    from pcavars.cv.model.variable import projector_of

    if not is_model(options.source):
        names = (
            "topology",
            "select",
            "target",
            "index",
            "average",
            "eigenvalues",
            "mass_weighted",
            "n_components",
            "normalize",
            "length_units",
        )
        fit = False if options.no_fit else options.fit
        settings = {name: getattr(options, name) for name in names}
        return import_modes(reference or options.source, fit=fit, pbc=not options.nopbc, **settings), None
    if flags := _import_flags(options, "topology") + ["--nopbc"] * options.nopbc:
        raise PcavarsError(f"{options.source} is a model already, so {', '.join(flags)} cannot apply")
    whole = load(options.source)
    model = whole.truncated(options.n_components or whole.n_components)
    table = training_projection(source_file(options.source))
    if table is None or table.times is None:
        return model, None
    values = table.values[:, table.slots(whole.columns)]
    scores, count = values[:, :-1], model.n_components
    squared_distances = values[:, -1] ** 2 + (scores @ projector_of(whole).gram * scores).sum(axis=1)
    residuals = np.nan_to_num(projector_of(model).residuals(squared_distances, scores[:, :count]))
    return model, Results(model, table.times, scores[:, :count], residuals, table.optional("weight"))
