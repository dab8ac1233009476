"""Telling the user why a run in OpenMM stopped, and what to do."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import openmm

from pcavars.dynamics.running.bridge import Bridge
from pcavars.dynamics.running.dynamics import Dynamics
from pcavars.dynamics.running.job import RunJob
from pcavars.plumed.verification.kernel import kernel_error
from pcavars.support.errors import PcavarsError, innermost, listing


def lost_writes(paths: Sequence[Path | str]) -> PcavarsError:
    """Return the error that says that writing to these files failed, and how to go on."""
    return PcavarsError(
        f"not all that was written reached {listing(paths)}, as happens on a full disk or beyond a quota. Free space "
        "and repeat the command: the run goes on from its last whole checkpoint"
    )


@contextmanager
def failures_named(job: RunJob, dynamics: Dynamics, bridge: Bridge | None) -> Iterator[None]:
    """Turn an error of OpenMM's or PLUMED's in the block into a PcavarsError with the step, the cause and a cure.

    Without a `bridge` to PLUMED, the block is taken to be the equilibration.
    """
    try:
        yield
    except (PcavarsError, OSError, MemoryError):
        raise
    except Exception as error:
        cause: BaseException = error
        if bridge is not None and bridge.failure is not None:
            cause = bridge.failure
        step = dynamics.context.getStepCount()
        raise PcavarsError(_failure_message(job, cause, step, is_equilibration=bridge is None)) from error


def _failure_message(job: RunJob, cause: BaseException, step: int, is_equilibration: bool) -> str:
    """Return the message for a run that failed at this step: from a shrunken box, a blow-up, or PLUMED's error."""
    settings = job.system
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
    folder = job.input.parent
    folder_name = Path.cwd().name if folder == Path() else str(folder)
    kept = f"Its files are kept in {folder_name}"
    if not isinstance(cause, ArithmeticError | openmm.OpenMMException):
        plumed_error = kernel_error(innermost(cause), f"PLUMED stopped at {where}")
        return f"{plumed_error}. {kept}"
    message = (
        f"the run blew up by {where}: {_first_line(cause)}. {kept}. A bias that is too steep for the time step does "
        f"this: {job.cures.soften_bias}"
    )
    if settings.equilibration == 0:
        return f"{message}. So do atoms that overlap, since --equilibration 0 skips the minimisation"
    return message


def _first_line(error: BaseException) -> str:
    """Return the first line of an error's text, without its full stop and OpenMM's "For more information"."""
    text = str(error).partition("For more")[0].strip()
    return text.partition("\n")[0].rstrip(".")
