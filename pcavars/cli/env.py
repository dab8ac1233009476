"""`pcavars env`: print the environment in which an engine finds PLUMED."""

from pcavars.cli.options import Options, Parser
from pcavars.support.errors import PcavarsError, warn


def configure(parser: Parser) -> None:
    """Add the arguments and flags of `env` to its parser."""
    parser.epilog = """Before 'plumed driver' or an MD engine, run: eval "$(pcavars env)" """
    parser.add_argument("--plugin", action="store_true", help="print the path of the kernel's PYCV plugin instead")


def run(options: Options) -> None:
    """Print the shell's export lines, or only the path of the PYCV plugin."""
    from pcavars.pycv.environment import HOW_TO_GET_PLUMED, export_lines, find_kernel, find_plugin, no_plugin_message

    kernel = find_kernel()
    if kernel is not None and kernel.is_absolute() and not kernel.is_file():
        raise PcavarsError(f"PLUMED_KERNEL names {kernel}, which does not exist. {HOW_TO_GET_PLUMED}")
    plugin = find_plugin()
    if options.plugin:
        if plugin is None:
            raise PcavarsError(no_plugin_message())
        print(plugin)
        return
    if kernel is None:
        warn(f"found no PLUMED kernel, so only an engine with its own will run. {HOW_TO_GET_PLUMED}")
    print("\n".join(export_lines(plugin)))
