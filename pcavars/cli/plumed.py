"""`pcavars plumed`: write a PLUMED input."""

import sys
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pcavars.cli import options as shared
from pcavars.cli import values
from pcavars.cli.options import Options, Parser
from pcavars.support.errors import PcavarsError

if TYPE_CHECKING:
    from pcavars.plumed.biases.settings import BiasSettings
    from pcavars.plumed.inputs.job import InputRequest, WrittenInputs


def configure(parser: Parser) -> None:
    """Add the arguments and flags of `plumed` to its parser."""
    parser.add_argument("source", metavar="DIR", type=Path, help="a model folder, or a reference PDB")
    shared.add_output(
        parser, "FILE", "the input to write (default: standard output, to run inside DIR)", required=False
    )
    shared.add_action(parser, ("stock", "pcavars", "pcarmsd", "python"), "the CVs")
    shared.add_version(parser)
    parser.add_argument(
        "--topology",
        metavar="FILE",
        help="write the input with the atom numbers of this system, such as a mutant or the solvated protein",
    )
    parser.add_argument(
        "--restart",
        action="store_true",
        help="write the input that continues the run in the folder of FILE; repeat that run's other flags",
    )
    parser.add_argument(
        "--units",
        type=values.names,
        metavar="A,kcal/mol",
        help="write the input under these UNITS; the CVs and the flags below keep their own units",
    )
    parser.add_argument(
        "--include", metavar="FILE", help="copy this PLUMED input in before ours, for example to print CVs of your own"
    )
    parser.add_argument("--prefix", default="", help="put this before every label, so that two inputs can be joined")
    parser.add_argument(
        "--stride",
        type=values.positive,
        metavar="N",
        help="the number of steps between rows of COLVAR (default: 1, or 100 with a bias)",
    )
    parser.add_argument(
        "--pycv-plugin", metavar="FILE", help="the PythonCVInterface.so of your PLUMED (default: the installed one)"
    )
    parser.add_argument(
        "--portable", action="store_true", help="write only relative paths, so that the files can be moved together"
    )
    shared.add_action_line(parser)
    group = parser.add_argument_group("the bias (energies are in kJ/mol, and defaults come from the training data)")
    _add_choice_of_bias(group)
    _add_growing_biases(group)
    _add_restraints(group)


def _add_choice_of_bias(group: Any) -> None:
    """Add the flags that all biases share."""
    kinds = ("metad", "pbmetad", "opes", "opes-explore", "umbrella", "steer", "wall")
    group.add_argument(
        "--bias",
        nargs="+",
        action="extend",
        choices=kinds,
        default=[],
        help=(
            "metadynamics, parallel-bias metadynamics, OPES, umbrella sampling or steered MD; a wall on the residual "
            "can go with any of them (default: no bias)"
        ),
    )
    group.add_argument(
        "--on",
        type=values.names,
        metavar="pc1,pc2",
        help="the CVs to bias (default: the first two, but all for pbmetad, and the first for umbrella and steer)",
    )
    shared.add_temperature(group, "the temperature of the simulation (default: 300)", 300.0)
    group.add_argument(
        "--training",
        metavar="COLVAR",
        help="take the defaults from this output of 'pcavars project' (default: the model's projection.dat)",
    )


def _add_growing_biases(group: Any) -> None:
    """Add the flags of metadynamics and OPES."""
    group.add_argument(
        "--sigma", nargs="+", type=float, help="for metad, pbmetad and opes: the width of the Gaussians along each CV"
    )
    group.add_argument(
        "--pace",
        type=values.positive,
        help="for metad, pbmetad and opes: the number of steps between Gaussians (default: 500)",
    )
    group.add_argument(
        "--height", type=float, help="for metad and pbmetad: the initial height of a Gaussian (default: kT/2)"
    )
    group.add_argument(
        "--bias-factor", type=float, help="for metad and pbmetad: the well-tempered bias factor (default: 10)"
    )
    group.add_argument(
        "--bounds",
        nargs="+",
        type=values.bound,
        metavar="LOW HIGH",
        help="for metad and pbmetad: the positions of the walls that keep each CV on the grid",
    )
    group.add_argument(
        "--walkers",
        type=_count_or_mpi,
        metavar="N|mpi",
        help=(
            "let multiple walkers share the bias: N writes the inputs FILE.0.dat, ..., which share files, and mpi "
            "writes one input for all replicas (the only way for opes)"
        ),
    )
    group.add_argument("--walkers-dir", metavar="DIR", help="the walkers' shared folder, as seen from where each runs")
    group.add_argument(
        "--barrier", type=float, help="for opes: the highest free-energy barrier to overcome (default: 50)"
    )


def _add_restraints(group: Any) -> None:
    """Add the flags of umbrella windows, steering and the wall."""
    group.add_argument(
        "--range",
        nargs=2,
        type=values.bound,
        metavar=("FROM", "TO"),
        help="for umbrella and steer: the first and last centre of the restraint",
    )
    group.add_argument(
        "--from",
        dest="start",
        metavar="STRUCTURE",
        help="for steer: start the pull at the value of this structure (default: at that of the first training frame)",
    )
    group.add_argument(
        "--to",
        type=values.bound,
        metavar="VALUE",
        help="for steer: end the pull at this value (default: the far end of the training range)",
    )
    group.add_argument("--kappa", type=float, help="for umbrella and steer: the force constant of the restraint")
    group.add_argument(
        "--windows",
        type=values.positive,
        help="for umbrella: the number of windows; FILE.dat becomes FILE.0.dat, FILE.1.dat, ...",
    )
    group.add_argument(
        "--steps", type=values.positive, help="for steer: the number of steps that the pull takes (default: 500000)"
    )
    text = "for steer: the engine's step when the pull begins, as after an equilibration (default: 0)"
    group.add_argument("--first-step", type=values.whole, metavar="N", help=text)
    group.add_argument(
        "--wall-at",
        type=float,
        help="for wall: the residual at which the wall starts (default: the largest in the training data)",
    )
    group.add_argument("--wall-kappa", type=float, help="for wall: the force constant of the wall")


def _count_or_mpi(text: str) -> int | str:
    """Read the value of --walkers: a whole number from 1, or the word "mpi"."""
    if text.lower() == "mpi":
        return "mpi"
    return values.positive(text)


def run(options: Options) -> None:
    """Write the input to its files or to standard output, and say what to do next."""
    from pcavars.cv.loading import source_file
    from pcavars.cv.model.model import Model
    from pcavars.cv.model.variable import projector_of, scalar_names
    from pcavars.plumed.inputs.job import LoadedCV, write_job

    file = source_file(options.source)
    variable = shared.read_source(file, options)
    if isinstance(variable, Model) and options.nopbc:
        raise PcavarsError("--nopbc is for reference files; a model keeps the choice that it was built with")
    request = _request(options)
    bias = request.bias
    output = options.output
    if output is None and (bias.main == "umbrella" or isinstance(bias.walkers, int)):
        output = file.with_name(f"{bias.main}.dat")  # a set of files cannot go to standard output

    written = write_job(LoadedCV(variable, file), request, output, file.parent)
    pull = "" if options.restart else written.inputs.pull
    if output is None:
        sys.stdout.write(written.inputs.texts[0])
        if pull:
            shared.say(pull)
        return
    remarks = _remarks_on_files(written, bias)
    if pull:
        remarks.append(pull.removesuffix("."))
    if projector_of(variable).argument_names and options.include is None:
        remarks.append("It does not define its arguments yet: --include adds the input that does")
    if bias.main and bias.main != "steer":
        candidates = [options.prefix + name for name in bias.on or scalar_names(variable)]
        remarks.append(f"After the run: {_fes_command(written, bias, candidates)}")
    shared.say(". ".join(remarks))


def _request(options: Options) -> "InputRequest":
    """Gather the flags into a request for an input. Its fields, and those of its bias, have the flags' names."""
    from pcavars.plumed.biases.settings import BiasSettings
    from pcavars.plumed.inputs.job import InputRequest

    of_bias = [field.name for field in fields(BiasSettings) if field.name != "kinds"]
    bias = BiasSettings(options.bias, **shared.keywords(options, *of_bias))
    of_input = [field.name for field in fields(InputRequest) if field.name != "bias"]
    return InputRequest(bias=bias, **shared.keywords(options, *of_input))


def _remarks_on_files(written: "WrittenInputs", bias: "BiasSettings") -> list[str]:
    """Say which inputs were written, and where they must run. The sentences lack their full stops."""
    if len(written.paths) > 1:
        remarks = [f"Wrote {written.paths[0]} to {written.paths[-1]}"]
    else:
        remarks = [f"Wrote {written.paths[0]}"]
    if isinstance(bias.walkers, int) and bias.walkers_dir is None:
        remarks.append("Run all walkers in that one folder: copies in folders of their own would share nothing")
    elif written.beside:
        remarks.append(f"Run in that folder, or copy along: {' '.join(written.beside)}")
    if bias.walkers_dir is not None:
        remarks.append(f"Before the run, make the folder {bias.walkers_dir}")
    return remarks


def _fes_command(written: "WrittenInputs", bias: "BiasSettings", columns: list[str]) -> str:
    """Write the command that turns the run into a free energy, along the first one or two of these `columns`."""
    colvars = "COLVAR.*" if len(written.paths) > 1 or bias.walkers else "COLVAR"
    dimensions = 2 if bias.main in ("metad", "opes", "opes-explore") else 1
    command = f"pcavars fes {colvars} --on {','.join(columns[:dimensions])}"
    if bias.main == "umbrella":  # only the lines of a growing bias state the temperature
        command += f" --temperature {bias.temperature:g}"
    return f"{command} --html fes.html"
