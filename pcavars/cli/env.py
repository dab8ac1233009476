from pcavars.cli.options import Options, Parser
from pcavars.support.errors import PcavarsError


def configure(parser: Parser) -> None:
    parser.epilog = """Before 'plumed driver' or an MD engine, run: eval "$(pcavars env)" """
    parser.add_argument("--plugin", action="store_true", help="print the path of the PYCV plugin instead")


def run(options: Options) -> None:
    from pcavars.pycv.environment import HOW_TO_GET_PLUMED, export_lines, find_plugin

    if not options.plugin:
        print("\n".join(export_lines()))
    elif plugin := find_plugin():
        print(plugin)
    else:
        raise PcavarsError(f"found no PYCV plugin. {HOW_TO_GET_PLUMED}, and install plugins/pycv from its source")
