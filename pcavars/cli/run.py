from pathlib import Path

from pcavars.cli import options as shared
from pcavars.cli.dynamics import add_system, system_settings
from pcavars.cli.options import Options, Parser
from pcavars.pycv.environment import load_kernel_early


def configure(parser: Parser) -> None:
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
    load_kernel_early()
    from pcavars.dynamics.running.job import RunJob, require_openmm, run_file

    given = {"seed": options.seed, "frame_interval": options.frame_interval, "force": options.force}
    job = RunJob(
        system_settings(options), options.plumed, 1000 * options.ns, progress=shared.shows_progress(options), **given
    )
    require_openmm()
    from pcavars.dynamics.running.openmm_run import run_in_openmm

    done = run_in_openmm(job, lambda description: shared.say(f"Simulating {description}"))
    if done.end == done.start:
        return shared.say(f"The run is at {done.end / 1000:g} ns already. A larger --ns continues it")
    stop = " PLUMED asked to stop there." if done.stopped else ""
    shared.say(
        f"Ran from {done.start / 1000:g} to {done.end / 1000:g} ns, with seed {done.seed}, at {done.ns_a_day:,.1f} "
        f"ns/day.{stop} Its frames are in {run_file(job.input, 'xtc')}. 'pcavars fes' turns its COLVAR into a free "
        "energy, and a larger --ns goes on"
    )
