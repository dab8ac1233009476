"""Running jobs side by side, each in a process of its own: on this machine, or on the workers of a Dask cluster.

PLUMED works in its process's folder, and some of its errors abort, so threads would not do.
"""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from pcavars.pycv.environment import PACKAGE_HOME, child_command
from pcavars.simulation.job import Job, Outcome, require_openmm
from pcavars.support.errors import PcavarsError, collected_warnings, warn


class Order(NamedTuple):
    """A `job` for OpenMM, or for the user's `command`, which was given in the folder `home`."""

    job: Job
    command: str | None
    home: Path


class _Reply(NamedTuple):
    outcome: Outcome | None
    error: str
    warnings: list[str]


def run_side_by_side(orders: Sequence[Order], client: Any = None) -> list[Outcome]:
    if client is None:
        replies = _in_children(orders)
    else:
        futures = client.map(_in_children, [[order] for order in orders], pure=False)
        replies = [reply for (reply,) in client.gather(futures)]
    for message in dict.fromkeys(message for reply in replies for message in reply.warnings):
        warn(message)
    for reply in replies:
        if reply.error:
            raise PcavarsError(reply.error)
    return [reply.outcome for reply in replies if reply.outcome]


def _in_children(orders: Sequence[Order]) -> list[_Reply]:
    """A child stops, with a checkpoint, when its standard input closes: so also if this process is killed."""
    paths = [str(PACKAGE_HOME), *filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    with ExitStack() as stack:
        started = []
        for order in orders:
            answer = stack.enter_context(tempfile.TemporaryFile())
            words = child_command(__name__, "serve", answer.fileno())
            child = subprocess.Popen(
                words, stdin=subprocess.PIPE, env=environment, pass_fds=[answer.fileno()], start_new_session=True
            )
            assert child.stdin is not None
            stack.callback(child.wait)
            stack.enter_context(child.stdin).write(pickle.dumps(order))
            child.stdin.flush()
            started.append((order, child, answer))
        replies = []
        for order, child, answer in started:
            status = child.wait()
            answer.seek(0)
            died = _Reply(None, f"the run of {order.job.input} ended with status {status}. Its files are kept", [])
            replies.append(died if status else pickle.load(answer))
        return replies


def serve(descriptor: int) -> None:
    """The child's work."""
    order: Order = pickle.load(sys.stdin.buffer)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    with collected_warnings() as warnings:
        try:
            reply = _Reply(_run(order), "", warnings)
        except (PcavarsError, OSError) as error:
            reply = _Reply(None, str(error), warnings)
        except KeyboardInterrupt:
            sys.exit(130)
    with os.fdopen(descriptor, "wb") as answer:
        pickle.dump(reply, answer)


def _stop_with_parent() -> None:
    os.read(0, 1)
    os.killpg(os.getpid(), signal.SIGTERM)  # the group is this process, and the user's engine


def _run(order: Order) -> Outcome:
    if order.command is not None:
        from pcavars.simulation.command import run_by_command

        return run_by_command(order.job, order.command, order.home)
    require_openmm()
    from pcavars.simulation.openmm_run import run_in_openmm

    return run_in_openmm(order.job)
