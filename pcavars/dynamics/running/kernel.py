"""The PLUMED kernel in this process."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pcavars.plumed.verification.kernel import explained
from pcavars.pycv.environment import load_kernel
from pcavars.support.errors import PcavarsError, innermost


def new_kernel() -> Any:
    load_kernel()
    with _quiet(), plumed_errors("cannot start PLUMED"):
        import plumed

        return plumed.Plumed()


def has_action(name: str) -> bool:
    kernel, found = new_kernel(), np.zeros(1, np.intc)
    kernel.cmd(f"checkAction {name}", found)
    kernel.finalize()
    return bool(found[0])


@contextmanager
def plumed_errors(context: str) -> Iterator[None]:
    try:
        yield
    except (PcavarsError, MemoryError):
        raise
    except Exception as error:
        raise explained(innermost(error), context) from error


@contextmanager
def _quiet() -> Iterator[None]:
    """PLUMED's loader announces each instance on standard error. That is passed on only if it fails."""
    with tempfile.TemporaryFile() as said:
        sys.stderr.flush()
        original = os.dup(2)
        os.dup2(said.fileno(), 2)
        try:
            yield
        except BaseException:
            said.seek(0)
            os.write(original, said.read())
            raise
        finally:
            os.dup2(original, 2)
            os.close(original)
