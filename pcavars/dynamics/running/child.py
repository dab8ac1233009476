"""One run in a process of its own: the parent's handle on that process, and the work that is done in it.

PLUMED works in its process's folder, and some of its errors abort, so a thread would not do.
"""

import json
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import IO, NamedTuple

from pcavars.dynamics.running.job import RunJob, RunOutcome, require_openmm
from pcavars.pycv.environment import PACKAGE_HOME, child_command
from pcavars.support.errors import PcavarsError, collected_warnings

_WARNING_SECONDS = 0.2  # between two looks for warnings to send to the parent
_INTERRUPTED_STATUS = 130


class Order(NamedTuple):
    """What a child process is to run.

    Attributes:
        job: The run.
        command: The user's shell command that does the run, or None for OpenMM.
        home: The folder in which the user gave that command.
        announces: Whether a run in OpenMM describes its system on standard error before it begins.
    """

    job: RunJob
    command: str | None
    home: Path
    announces: bool = False


class Reply(NamedTuple):
    """How a child process ended.

    Attributes:
        outcome: What it did, or None if it failed.
        error: The message of its failure, or an empty text.
        warnings: Those of its warnings that had not been fetched before.
    """

    outcome: RunOutcome | None
    error: str
    warnings: list[str]


class ChildProcess:
    """A process that runs one order.

    It stops, with a checkpoint, when its standard input closes, and so also if this process is killed.
    """

    def __init__(self, order: Order, stderr: IO[bytes] | None = None) -> None:
        """Start the process. Its standard error goes to the file `stderr`, or else where that of this process goes."""
        self._order = order
        self._answer = tempfile.TemporaryFile()  # noqa: SIM115
        self._warnings = tempfile.TemporaryFile()  # noqa: SIM115
        self._warning_bytes_read = 0
        descriptors = [self._answer.fileno(), self._warnings.fileno()]
        search_path = [str(PACKAGE_HOME), *filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))]
        self._process = subprocess.Popen(
            child_command(__name__, "serve", *descriptors),
            stdin=subprocess.PIPE,
            stderr=stderr,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(search_path)},
            pass_fds=descriptors,
            start_new_session=True,
            bufsize=0,
        )
        assert self._process.stdin is not None
        self._pipe = self._process.stdin
        self._pipe.write(pickle.dumps(order))

    def has_ended(self) -> bool:
        """Return whether the process has ended, without waiting for it."""
        return self._process.poll() is not None

    def was_killed(self) -> bool:
        """Return whether a signal has ended the process, as happens when PLUMED aborts."""
        return self.has_ended() and self._process.returncode < 0

    def ask_to_stop(self) -> None:
        """Make the process write a checkpoint and end. This does not wait for it."""
        self._pipe.close()

    def new_warnings(self) -> list[str]:
        """Return the warnings that the process has sent since the last call."""
        added = bytes_after(self._warnings, self._warning_bytes_read)
        whole_lines = added[: added.rfind(b"\n") + 1]
        self._warning_bytes_read += len(whole_lines)
        return [json.loads(line) for line in whole_lines.splitlines()]

    def reply(self) -> Reply:
        """Wait for the process to end, close its files, and return how it ended. Call this only once."""
        with self._answer, self._warnings, closing(self._pipe):  # `ask_to_stop` may have closed the pipe
            status = self._process.wait()
            if status:
                error = f"the run of {self._order.job.input} ended with status {status}. Its files are kept"
                if status == _INTERRUPTED_STATUS:
                    error += ". A signal stopped it, and it goes on when it is started again"
                return Reply(None, error, self.new_warnings())
            self._answer.seek(0)
            outcome, error = pickle.load(self._answer)
            return Reply(outcome, error, self.new_warnings())


def bytes_after(file: IO[bytes], offset: int) -> bytes:
    """Read an open file from this byte on, without moving its position, which a process that writes to it shares."""
    size = os.fstat(file.fileno()).st_size
    return os.pread(file.fileno(), max(size - offset, 0), offset)


def serve(answer_descriptor: int, warnings_descriptor: int) -> None:
    """Do the work of a child process: run the order that arrives, pickled, on standard input.

    Args:
        answer_descriptor: The open file that gets the pickled pair of the outcome and the message of any error.
        warnings_descriptor: The open file that gets each warning as a line of JSON.
    """
    order: Order = pickle.load(sys.stdin.buffer)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    outcome = None
    message = ""
    try:
        threading.Thread(target=_stop_with_parent, daemon=True).start()
        with _warnings_sent_to(warnings_descriptor):
            outcome = _run_order(order)
    except (PcavarsError, OSError) as error:
        message = str(error)
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED_STATUS)
    with os.fdopen(answer_descriptor, "wb") as answer:
        pickle.dump((outcome, message), answer)


def _stop_with_parent() -> None:
    """Wait until the parent closes standard input, and then terminate this process's own group."""
    os.read(0, 1)
    os.killpg(os.getpid(), signal.SIGTERM)  # the group is this process, and the user's engine


@contextmanager
def _warnings_sent_to(descriptor: int) -> Iterator[None]:
    """Write the warnings of the block to an open file as they come, each as a line of JSON, since a run may be long."""
    block_has_ended = threading.Event()

    def keep_sending(messages: list[str]) -> None:
        """Send the messages that are added to this list, until the block has ended."""
        is_last_look = False
        while not is_last_look:
            is_last_look = block_has_ended.wait(_WARNING_SECONDS)
            while messages:
                os.write(descriptor, f"{json.dumps(messages.pop(0))}\n".encode())

    with collected_warnings() as warnings:
        sender = threading.Thread(target=keep_sending, args=(warnings,), daemon=True)
        sender.start()
        try:
            yield
        finally:
            block_has_ended.set()
            sender.join()


def _run_order(order: Order) -> RunOutcome:
    """Run an order in this process, by the user's command if it has one, and else in OpenMM."""
    if order.command is not None:
        from pcavars.dynamics.running.command import run_by_command

        return run_by_command(order.job, order.command, order.home)
    require_openmm()
    from pcavars.dynamics.running.openmm_run import run_in_openmm

    if order.announces:
        return run_in_openmm(order.job, announce_system)
    return run_in_openmm(order.job)


def announce_system(description: str) -> None:
    """Say on standard error what is about to be simulated."""
    print(f"Simulating {description}", file=sys.stderr)
