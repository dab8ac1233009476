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
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

from pcavars.dynamics.running.job import Outcome, RunJob, require_openmm
from pcavars.pycv.environment import PACKAGE_HOME, child_command
from pcavars.support.errors import PcavarsError, collected_warnings, warn

_POLL_SECONDS, _ASK_SECONDS = 0.02, 1.0


class Order(NamedTuple):
    """A `job` for OpenMM, or for the user's `command`, which was given in the folder `home`."""

    job: RunJob
    command: str | None
    home: Path


class _Reply(NamedTuple):
    outcome: Outcome | None
    error: str
    warnings: list[str]


def run_side_by_side(orders: Sequence[Order], at_once: int, client: Any = None) -> list[Outcome]:
    """Run all orders: here, at most `at_once` at a time; or else as the Dask `client` places them."""
    replies = _in_children(orders, at_once) if client is None else _on_dask(orders, client)
    for message in dict.fromkeys(message for reply in replies for message in reply.warnings):
        warn(message)
    for reply in replies:
        if reply.error:
            raise PcavarsError(reply.error)
    return [reply.outcome for reply in replies if reply.outcome]


def _on_dask(orders: Sequence[Order], client: Any) -> list[_Reply]:
    futures = client.map(_in_worker, orders, pure=False)
    try:
        while not all(future.done() for future in futures):  # Dask prints a traceback if its own wait is interrupted
            time.sleep(_POLL_SECONDS)
        return [reply for replies in client.gather(futures) for reply in replies]
    finally:
        with suppress(Exception):  # a scheduler that is gone has no tasks left
            client.cancel(futures)


def _in_worker(order: Order) -> list[_Reply]:
    """Dask never interrupts a task, so this one asks the scheduler whether anybody still waits for it."""
    from distributed import get_client, get_worker

    key = get_worker().get_current_task()

    def is_wanted() -> bool:
        return any(key in keys for keys in get_client().processing().values())

    return _in_children([order], 1, is_wanted)


def _in_children(orders: Sequence[Order], at_once: int, is_wanted: Callable[[], bool] = lambda: True) -> list[_Reply]:
    """Give the replies in the order of the `orders`. After a failure no further one is started."""
    waiting, running = deque(enumerate(orders)), dict[int, _Child]()
    replies: dict[int, _Reply] = {}
    asked = time.monotonic()
    try:
        while waiting or running:
            while waiting and len(running) < at_once:
                number, order = waiting.popleft()
                running[number] = _Child(order)
            time.sleep(_POLL_SECONDS)
            for number in [number for number, child in running.items() if child.has_ended()]:
                replies[number] = running.pop(number).reply()
                if replies[number].error:
                    waiting.clear()
            if time.monotonic() > asked + _ASK_SECONDS:
                if not is_wanted():
                    break
                asked = time.monotonic()
    finally:
        for child in running.values():
            child.ask_to_stop()
        for child in running.values():
            child.reply()
    return [replies[number] for number in sorted(replies)]


class _Child:
    """It stops, with a checkpoint, when its standard input closes: so also if this process is killed."""

    def __init__(self, order: Order) -> None:
        paths = [str(PACKAGE_HOME), *filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))]
        self._order, self._answer = order, tempfile.TemporaryFile()  # noqa: SIM115
        self._process = subprocess.Popen(
            child_command(__name__, "serve", self._answer.fileno()),
            stdin=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
            pass_fds=[self._answer.fileno()],
            start_new_session=True,
            bufsize=0,
        )
        assert self._process.stdin is not None
        self._pipe = self._process.stdin
        self._pipe.write(pickle.dumps(order))

    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def ask_to_stop(self) -> None:
        self._pipe.close()

    def reply(self) -> _Reply:
        """Wait for its end."""
        with self._answer, closing(self._pipe):
            if status := self._process.wait():
                return _Reply(
                    None, f"the run of {self._order.job.input} ended with status {status}. Its files are kept", []
                )
            self._answer.seek(0)
            return pickle.load(self._answer)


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
        from pcavars.dynamics.running.command import run_by_command

        return run_by_command(order.job, order.command, order.home)
    require_openmm()
    from pcavars.dynamics.running.openmm_run import run_in_openmm

    return run_in_openmm(order.job)
