"""`pcavars run`: molecular dynamics in OpenMM under any PLUMED input."""

from pathlib import Path

from pcavars.cli import options as shared
from pcavars.cli.dynamics import add_system, system_settings
from pcavars.cli.options import Options, Parser
from pcavars.pycv.environment import load_kernel_early


def configure(parser: Parser) -> None:
    """Add the flags of `pcavars run` to its parser."""
    parser.add_argument(
        "--plumed",
        type=Path,
        required=True,
        metavar="FILE",
        help="the PLUMED input; the run works in that file's folder",
    )
    text = "run until this time in ns; a run that has a checkpoint continues from it"
    parser.add_argument("--ns", type=float, required=True, metavar="T", help=text)
    text = "the time between the frames of run.xtc (default: 1)"
    parser.add_argument("--frame-interval", type=float, default=1.0, metavar="PS", help=text)
    text = "start again in a used folder; the earlier files are kept as bck.N.NAME"
    parser.add_argument("--force", action="store_true", help=text)
    add_system(parser)


def run(options: Options) -> None:
    """Run the dynamics that the flags ask for, and say what was done.

    Unlike `pcavars.run`, the command has its process to itself, so it starts no other.
    """
    load_kernel_early()
    from pcavars.dynamics.running.child import announce_system
    from pcavars.dynamics.running.job import RunJob, require_openmm
    from pcavars.dynamics.running.result import result_of

    job = RunJob(
        system_settings(options),
        options.plumed,
        until=1000 * options.ns,
        seed=options.seed,
        frame_interval=options.frame_interval,
        force=options.force,
        progress=shared.shows_progress(options),
    )
    require_openmm()
    from pcavars.dynamics.running.openmm_run import run_in_openmm

    outcome = run_in_openmm(job, announce_system)
    shared.say(str(result_of(job, outcome)))
