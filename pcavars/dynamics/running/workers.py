"""Running jobs in child processes: one alone, or several side by side on this machine or on a Dask cluster."""

import codecs
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import IO, Any

from pcavars.dynamics.running.child import ChildProcess, Order, Reply, bytes_after
from pcavars.dynamics.running.job import RunOutcome
from pcavars.support.errors import PcavarsError, warn

_POLL_SECONDS = 0.02  # between two looks at the child processes
_ASK_SECONDS = 1.0  # between two questions whether anybody still waits for them


def run_alone(order: Order) -> RunOutcome:
    """Run one order in a child process, and pass on its warnings and its standard error as they come.

    On an interrupt it waits until the child has written its checkpoint and closed its files.
    """
    with tempfile.TemporaryFile() as stderr:
        relay = _StderrRelay(stderr)
        child = ChildProcess(order, stderr)
        try:
            while not child.has_ended():
                time.sleep(_POLL_SECONDS)
                _warn_of_each(child.new_warnings())
                relay.pass_on()
        finally:
            child.ask_to_stop()
            reply = child.reply()
            relay.pass_on()
    _warn_of_each(reply.warnings)
    if child.was_killed():
        raise PcavarsError(
            f"{reply.error}. A signal ended its process, as happens when PLUMED aborts on an input or memory runs out: "
            "look at the end of PLUMED's log in that folder"
        )
    if reply.outcome is None:
        raise PcavarsError(reply.error)
    return reply.outcome


class _StderrRelay:
    """Copies what a child process writes to a file onto `sys.stderr`, which in a notebook is the cell's output."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._bytes_read = 0
        self._decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")

    def pass_on(self) -> None:
        """Print what the file has gained since the last call."""
        added = bytes_after(self._file, self._bytes_read)
        self._bytes_read += len(added)
        if added:
            print(self._decoder.decode(added), end="", file=sys.stderr, flush=True)


def run_side_by_side(orders: Sequence[Order], at_once: int, client: Any = None) -> list[RunOutcome]:
    """Run each order in a child process, and return the outcomes in the same order, or raise the first one's error.

    Args:
        orders: What to run.
        at_once: The most that run at the same time on this machine.
        client: A Dask client that places the orders on its workers instead.
    """
    if client is None:
        replies = _run_in_children(orders, at_once)
    else:
        replies = _run_on_dask(orders, client)
    _warn_of_each(message for reply in replies for message in reply.warnings)
    for reply in replies:
        if reply.error:
            raise PcavarsError(reply.error)
    return [reply.outcome for reply in replies if reply.outcome]


def _warn_of_each(messages: Iterable[str]) -> None:
    """Issue a warning for each distinct message."""
    for message in dict.fromkeys(messages):
        warn(message)


def _run_on_dask(orders: Sequence[Order], client: Any) -> list[Reply]:
    """Run the orders on the workers of a Dask client, and return their replies. An interrupt cancels them all."""
    futures = client.map(_run_in_dask_worker, orders, pure=False)
    try:
        while not all(future.done() for future in futures):  # Dask prints a traceback if its own wait is interrupted
            time.sleep(_POLL_SECONDS)
        return [reply for replies in client.gather(futures) for reply in replies]
    finally:
        with suppress(Exception):  # a scheduler that is gone has no tasks left
            client.cancel(futures)


def _run_in_dask_worker(order: Order) -> list[Reply]:
    """Run one order as a Dask task, and return a list with its reply, or an empty one if the task was cancelled.

    Dask never interrupts a task, so this one asks the scheduler whether anybody still waits for it.
    """
    from distributed import get_client, get_worker

    key = get_worker().get_current_task()

    def is_wanted() -> bool:
        """Return whether the scheduler still counts this task among those that run."""
        return any(key in keys for keys in get_client().processing().values())

    return _run_in_children([order], 1, is_wanted)


def _run_in_children(
    orders: Sequence[Order], at_once: int, is_wanted: Callable[[], bool] = lambda: True
) -> list[Reply]:
    """Run the orders in child processes, and return the replies of those that ended, in the order of the `orders`.

    At most `at_once` run at a time, and after a failure no further one is started. All are stopped as soon as
    `is_wanted` returns False.
    """
    waiting = deque(enumerate(orders))
    running: dict[int, ChildProcess] = {}
    replies: dict[int, Reply] = {}
    last_asked = time.monotonic()
    try:
        while waiting or running:
            while waiting and len(running) < at_once:
                number, order = waiting.popleft()
                running[number] = ChildProcess(order)
            time.sleep(_POLL_SECONDS)
            ended = [number for number, child in running.items() if child.has_ended()]
            for number in ended:
                replies[number] = running.pop(number).reply()
                if replies[number].error:
                    waiting.clear()
            if time.monotonic() > last_asked + _ASK_SECONDS:
                if not is_wanted():
                    break
                last_asked = time.monotonic()
    finally:
        for child in running.values():
            child.ask_to_stop()
        for child in running.values():
            child.reply()
    return [replies[number] for number in sorted(replies)]
