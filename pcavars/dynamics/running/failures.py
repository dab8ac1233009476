"""Telling the user why a run in OpenMM stopped, and what to do."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import openmm

from pcavars.dynamics.running.bridge import Bridge
from pcavars.dynamics.running.dynamics import Dynamics
from pcavars.dynamics.running.job import RunJob
from pcavars.plumed.verification.kernel import explained
from pcavars.support.errors import PcavarsError, innermost, listing


def lost_writes(paths: Sequence[Path | str]) -> PcavarsError:
    return PcavarsError(
        f"not all that was written reached {listing(paths)}, as happens on a full disk or beyond a quota. Free space "
        "and repeat the command: the run goes on from its last whole checkpoint"
    )


@contextmanager
def failures_named(job: RunJob, dynamics: Dynamics, bridge: Bridge | None) -> Iterator[None]:
    """Turn the errors of OpenMM and PLUMED into ours. Without a `bridge` it is the equilibration that runs."""
    try:
        yield
    except (PcavarsError, OSError, MemoryError):
        raise
    except Exception as error:
        cause = bridge.failure if bridge and bridge.failure else error
        raise PcavarsError(_message(job, cause, dynamics.context.getStepCount(), bridge is None)) from error


def _message(job: RunJob, cause: BaseException, step: int, is_equilibration: bool) -> str:
    settings, folder = job.system, job.input.parent
    where = f"step {step:,} ({step * settings.dt:g} ps)"
    if "periodic box size has decreased" in str(cause):
        return (
            f"by {where} the barostat had shrunk the box to less than twice the cutoff. Solvate {settings.structure} "
            "in a larger box, or run at constant volume"
        )
    if is_equilibration:
        return (
            f"the equilibration blew up by its {where}: {_first_line(cause)}. Look for atoms that overlap in "
            f"{settings.structure}, also across its box, or lower --dt"
        )
    kept = f"Its files are kept in {Path.cwd().name if folder == Path() else folder}"
    if not isinstance(cause, ArithmeticError | openmm.OpenMMException):
        return f"{explained(innermost(cause), f'PLUMED stopped at {where}')}. {kept}"
    message = (
        f"the run blew up by {where}: {_first_line(cause)}. {kept}. A bias that is too steep for the time step does "
        f"this: {job.cures.soften_bias}"
    )
    if settings.equilibration == 0:
        return f"{message}. So do atoms that overlap, since --equilibration 0 skips the minimisation"
    return message


def _first_line(error: BaseException) -> str:
    return str(error).partition("For more")[0].strip().partition("\n")[0].rstrip(".")
