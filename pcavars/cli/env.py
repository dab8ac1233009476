from pcavars.cli.options import Options, Parser
from pcavars.support.errors import PcavarsError, warn


def configure(parser: Parser) -> None:
    parser.epilog = """Before 'plumed driver' or an MD engine, run: eval "$(pcavars env)" """
    parser.add_argument("--plugin", action="store_true", help="print the path of the kernel's PYCV plugin instead")


def run(options: Options) -> None:
    from pcavars.pycv.environment import HOW_TO_GET_PLUMED, export_lines, find_kernel, find_plugin, no_plugin_message

    kernel = find_kernel()
    if kernel is not None and kernel.is_absolute() and not kernel.is_file():
        raise PcavarsError(f"PLUMED_KERNEL names {kernel}, which does not exist. {HOW_TO_GET_PLUMED}")
    plugin = find_plugin()
    if options.plugin and plugin is None:
        raise PcavarsError(no_plugin_message())
    if kernel is None and not options.plugin:
        warn(f"found no PLUMED kernel, so only an engine with its own will run. {HOW_TO_GET_PLUMED}")
    print(plugin if options.plugin else "\n".join(export_lines(plugin)))
