"""The command line: one module a command, with `configure` and `run`. Only `run` loads NumPy, so help is quick."""

import argparse
import gc
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from importlib import import_module
from pathlib import Path

from pcavars import __version__
from pcavars.support.callers import on_command_line
from pcavars.support.errors import PcavarsError, PcavarsWarning
from pcavars.support.foreign_warnings import is_harmless
from pcavars.support.output import standard_output

COMMANDS = {
    "build": "Build collective variables (CVs) from trajectories by PCA, tICA or discriminant analysis.",
    "project": "Compute offline the values that PLUMED gives the CVs on a trajectory.",
    "plumed": "Write a PLUMED input that computes the CVs and biases them.",
    "run": "Run molecular dynamics in OpenMM under any PLUMED input, or continue such a run.",
    "verify": "Check the values and forces of an input in your own PLUMED.",
    "fes": "Turn COLVAR, HILLS or STATE files into a free-energy surface, with errors and a verdict.",
    "pick": "Write frames as structures: starts for windows and walkers, chosen points, or clusters.",
    "explore": "Find a molecule's conformational states and their populations, from one structure.",
    "check": "Tell how each PLUMED version reads a PCAVARS reference file.",
    "convert": "Repair a reference file, or import and export the eigenvectors of other tools.",
    "report": "Write an HTML page with plots of a model and a verdict on its sampling.",
    "diagnose": "Print a model's convergence tests, fluctuations and entropies.",
    "compare": "Measure the overlap of two models' components.",
    "filter": "Write a trajectory that keeps only the motion along chosen components.",
    "animate": "Write the motion of one component as a movie, or as arrows for PyMOL or ChimeraX.",
    "direction": "Build a CV that points from one structure to another.",
    "modes": "Build CVs from the normal modes of one structure.",
    "env": "Print the shell lines with which an MD engine finds PLUMED and the Python CV.",
}
_NEGATIVE_NUMBER = re.compile(r"-([\d.]*\*?pi|[\d.]+e[-+]?\d+)", re.IGNORECASE)


def console() -> None:
    """Run the `pcavars` program, and exit with its status."""
    # Most objects here are imported code that lives to the end. Scanning them for cycles costs a third of a short job.
    gc.set_threshold(500_000)
    # OpenBLAS's idle threads would spin for 0.1 s after NumPy loads and after each product, on the cores of our own.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a batch system's stop cleans up too
    sys.unraisablehook = _report_unraisable
    status = main()
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command that these words name, by default those of the command line.

    Returns:
        The exit status: 0, 1 for bad input or a failed check, or 130 when interrupted. A wrong call exits with 2.
    """
    if arguments is None:
        arguments = sys.argv[1:]
    words = list(arguments)
    if words and words[0] in COMMANDS:
        command = command_parser(words[0])
        options = command.parse_intermixed_args([_as_value(word) for word in words[1:]])
        options.usage_error = command.error
        return _run(import_module(f"pcavars.cli.{words[0]}").run, options)
    parser = argparse.ArgumentParser(
        prog="pcavars",
        description="Build collective variables for PLUMED, bias them, and turn the runs into free energies.",
    )
    parser.add_argument("--version", action="version", version=f"pcavars {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    parser.parse_args(words)
    parser.error("the command must come first")


def _as_value(word: str) -> str:
    """Put a blank before a number such as -pi or -1e-3, which argparse would take for a flag."""
    if _NEGATIVE_NUMBER.fullmatch(word):
        return f" {word}"
    return word


def command_parser(name: str) -> argparse.ArgumentParser:
    """Make the parser of one command, from its module's `configure`."""
    # No abbreviations: one that works today would stop working when a flag is added.
    parser = argparse.ArgumentParser(prog=f"pcavars {name}", description=COMMANDS[name], allow_abbrev=False)
    import_module(f"pcavars.cli.{name}").configure(parser)
    return parser


def _run(command: Callable[[argparse.Namespace], int | None], options: argparse.Namespace) -> int:
    """Call a command's `run`, print its warnings and any error as one line each, and return the exit status."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", PcavarsWarning)
        warnings.showwarning = _warning_printer()
        try:
            with on_command_line(), standard_output():
                return command(options) or 0
        except BrokenPipeError:  # the reader, such as head, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except (PcavarsError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
        except MemoryError:
            cure = "Lower --memory, or use" if "memory" in options else "Use"
            print(f"error: out of memory. {cure} fewer atoms or frames", file=sys.stderr)
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            return 130
    return 1


def _warning_printer() -> Callable[..., None]:
    """Make a stand-in for `warnings.showwarning` that prints each warning once, on one line."""
    print_once = cache(lambda text: print(f"warning: {text}", file=sys.stderr))

    def show(message: Warning | str, category: type[Warning], filename: str, lineno: int, *_: object) -> None:
        """Print a warning, unless it is harmless. That of another library gets its place, for a bug report."""
        if issubclass(category, PcavarsWarning):
            print_once(str(message))
        elif not is_harmless(str(message), category):
            print_once(f"{' '.join(str(message).split())} ({category.__name__} at {Path(filename).name}:{lineno})")

    return show


def _report_unraisable(failure: "sys.UnraisableHookArgs") -> None:
    """Report an error that Python cannot raise, unless it comes from freeing one of MDAnalysis's readers.

    A reader that could not be opened fails again when it is freed, and the first failure has been reported.
    """
    owner = getattr(failure.object, "__module__", "")
    name = getattr(failure.object, "__name__", "")
    if not (str(owner).startswith("MDAnalysis.coordinates") and name == "__del__"):
        sys.__unraisablehook__(failure)
