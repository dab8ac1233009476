import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from pcavars.cli import options as shared
from pcavars.cli.options import Options, Parser
from pcavars.support.errors import PcavarsError, warn

if TYPE_CHECKING:
    from pcavars.inputs.training import Spread
    from pcavars.model.model import Model
    from pcavars.reference.reference import Reference


def configure(parser: Parser) -> None:
    parser.add_argument("source", metavar="DIR", type=Path, help="a model folder, or a reference PDB")
    shared.add_output(
        parser, "FILE", "the input to write (default: standard output, to run inside DIR)", required=False
    )
    parser.add_argument(
        "--action", choices=("pcavars", "pcarmsd", "python"), default="pcavars", help="what computes the variable"
    )
    shared.add_version(parser)
    parser.add_argument("--prefix", default="", help="put this before every label, to join two inputs")
    parser.add_argument(
        "--stride",
        type=shared.positive,
        metavar="N",
        help="steps between rows of COLVAR (default: 1, or 100 with a bias)",
    )
    parser.add_argument(
        "--pycv-plugin", metavar="FILE", help="PythonCVInterface.so of your PLUMED (default: the installed one)"
    )
    parser.add_argument("--portable", action="store_true", help="write no absolute path")
    shared.add_action_line(parser)

    group = parser.add_argument_group("bias (kJ/mol; defaults come from the training projections)")
    kinds = ("metad", "opes", "umbrella", "steer", "wall")
    group.add_argument(
        "--bias", nargs="+", action="extend", choices=kinds, default=[], help="one of these, and perhaps the wall too"
    )
    group.add_argument(
        "--on", type=shared.names, metavar="pc1,pc2", help="default: the first two; the first for umbrella and steer"
    )
    shared.add_temperature(group, "default: 300", 300.0)
    group.add_argument("--training", metavar="COLVAR", help="take the defaults from this output of 'pcavars project'")
    group.add_argument("--sigma", nargs="+", type=float, help="metad, opes: the widths")
    group.add_argument("--pace", type=shared.positive, help="metad, opes: steps between hills (default: 500)")
    group.add_argument("--height", type=float, help="metad: of a hill (default: kT/2)")
    group.add_argument("--bias-factor", type=float, help="metad (default: 10)")
    group.add_argument("--barrier", type=float, help="opes: the highest barrier to cross (default: 50)")
    group.add_argument("--range", nargs=2, type=float, metavar=("FROM", "TO"), help="umbrella, steer")
    group.add_argument("--kappa", type=float, help="umbrella, steer: the force constant")
    group.add_argument(
        "--windows", type=shared.positive, help="umbrella: how many; FILE.dat becomes FILE.0.dat, FILE.1.dat, ..."
    )
    group.add_argument("--steps", type=shared.positive, help="steer: the duration (default: 500000)")
    group.add_argument("--wall-at", type=float, help="wall: the residual at which it starts")
    group.add_argument("--wall-kappa", type=float, help="wall: its force constant")


def run(options: Options) -> None:
    from dataclasses import fields

    from pcavars.inputs.biases import BiasSettings
    from pcavars.inputs.compose import InputSettings, write_inputs
    from pcavars.loading import source_file
    from pcavars.model.model import Model
    from pcavars.support.output import Content, write_files

    file, output = source_file(options.source), options.output
    source = shared.read_source(file, options)
    if isinstance(source, Model) and options.nopbc:
        raise PcavarsError("--nopbc is for reference files; a model keeps the choice that it was built with")
    if not isinstance(source, Model) and options.action == "pcavars":
        _refuse_unsound(file, options)
    if "umbrella" in options.bias and output is None:
        output = file.with_name("umbrella.dat")  # a set of files cannot go to standard output
    home = file.parent.resolve()
    here = home if output is None else output.resolve().parent

    def locate(name: str) -> str:
        return os.path.relpath(home / name, here) if here == home or options.portable else str(home / name)

    bias = BiasSettings(
        options.bias, **{f.name: getattr(options, f.name) for f in fields(BiasSettings) if f.name != "kinds"}
    )
    spreads = _spreads(source, file, options.training) if options.bias else {}
    settings = InputSettings(
        options.action,
        options.plumed_version,
        options.prefix,
        options.stride,
        locate,
        options.pycv_plugin,
        options.portable,
        bias,
        spreads,
    )
    texts, needed = write_inputs(source, file, settings)
    files: dict[Path, Content] = {}
    for name, text in needed.items():
        path = file.with_name(name)
        if not path.is_file() or path.read_bytes() != text.encode():
            if path.is_file() and not options.force:
                raise PcavarsError(f"{path} is not what this model exports. Was it edited? --force writes it again")
            files[path] = text
    if output is not None:
        is_set = "umbrella" in options.bias
        paths = [output.with_name(f"{output.stem}.{n}{output.suffix}") if is_set else output for n in range(len(texts))]
        shared.refuse_replacing_input(list(paths), [file, *(file.with_name(name) for name in needed)])
        files |= dict(zip(paths, texts, strict=True))
    write_files(files, options.force)
    if output is None:
        sys.stdout.write(texts[0])
    else:
        shared.say(f"Wrote {paths[0]}" + (f" to {paths[-1]}" if len(paths) > 1 else ""))


def _refuse_unsound(file: Path, options: Options) -> None:
    """PCAVARS on the user's own file is only as right as that file."""
    from pcavars.reference.check import check
    from pcavars.reference.compatibility import NAN_RESIDUAL

    for finding in check(file, type=options.type, arguments=options.arg).findings:
        effect = finding.effects.get(options.plumed_version)
        if effect == NAN_RESIDUAL:
            warn(f"{file}: {finding.message}. {finding.cure}")
        elif effect:
            raise PcavarsError(f"{file}, line {finding.line}: {finding.message} ({effect}). {finding.cure}")


def _spreads(source: "Model | Reference", file: Path, training: str | None) -> dict[str, "Spread"]:
    import numpy as np

    from pcavars.formats.colvar import read_colvar
    from pcavars.inputs.training import assumed_spreads, spread_of
    from pcavars.loading import training_projection
    from pcavars.model.model import Model
    from pcavars.model.variable import scalar_names

    table = training_projection(file) if training is None else read_colvar(training)
    if table is None:
        return assumed_spreads(source) if isinstance(source, Model) else {}
    labels = (*scalar_names(source), "residual")
    columns = table.values[:, table.slots(labels if labels[0] in table.names else source.columns)].T
    return {label: spread_of(values) for label, values in zip(labels, columns, strict=True) if np.ptp(values) > 0}
