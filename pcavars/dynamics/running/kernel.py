"""The PLUMED kernel in this process."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pcavars.plumed.verification.kernel import kernel_error
from pcavars.pycv.environment import load_kernel
from pcavars.support.errors import PcavarsError, innermost

_STDERR = 2  # its file descriptor


def new_kernel() -> Any:
    """Return a new instance of PLUMED, and load its kernel first if that is needed."""
    load_kernel()
    with _stderr_held_back(), plumed_errors("cannot start PLUMED"):
        import plumed

        return plumed.Plumed()


def has_action(name: str) -> bool:
    """Return whether the PLUMED kernel knows an action, such as OPES_METAD."""
    kernel = new_kernel()
    found = np.zeros(1, np.intc)
    kernel.cmd(f"checkAction {name}", found)
    kernel.finalize()
    return bool(found[0])


@contextmanager
def plumed_errors(context: str) -> Iterator[None]:
    """Turn an error of PLUMED's in the block into a PcavarsError that explains it, and begins with `context`."""
    try:
        yield
    except (PcavarsError, MemoryError):
        raise
    except Exception as error:
        raise kernel_error(innermost(error), context) from error


@contextmanager
def _stderr_held_back() -> Iterator[None]:
    """Hold back all that the block writes to standard error, and pass it on only if the block raises.

    PLUMED's loader announces each instance there.
    """
    with tempfile.TemporaryFile() as held:
        sys.stderr.flush()
        original = os.dup(_STDERR)
        os.dup2(held.fileno(), _STDERR)
        try:
            yield
        except BaseException:
            held.seek(0)
            os.write(original, held.read())
            raise
        finally:
            os.dup2(original, _STDERR)
            os.close(original)
