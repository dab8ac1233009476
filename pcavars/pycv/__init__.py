"""What runs inside PLUMED. Its PYCV plugin imports this package, by the lines of `pcavars plumed --action python`."""

import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pcavars.support.errors import PcavarsError


def _import_communications() -> None:
    """Import the module plumedCommunications, if this Python runs under the PYCV plugin that it belongs to.

    PLUMED's own plugin defines its actions' classes in that module, and crashes unless the CV has imported it.
    Under any other plugin it is the import that can crash, and outside PLUMED it is of no use.
    """
    with suppress(ImportError, OSError):
        spec = find_spec("plumedCommunications")
        if spec is None or spec.origin is None:
            return
        site = Path(spec.origin).parent
        plugin = next(site.glob("pycv/PythonCVInterface*"), None)
        if plugin is not None:
            ctypes.CDLL(str(plugin), os.RTLD_NOLOAD)  # fails unless PLUMED has loaded just this one
        elif (site / "plumed/_lib").is_dir():  # the copy in the hillclimber wheel, whose plugin does without it
            return
        import plumedCommunications  # noqa: F401


_import_communications()

# For each PLUMED action, its step function. Holding the action keeps its identity the same from step to step.
_STEP_FUNCTIONS: dict[Any, Callable[[Any], Any]] = {}


def plumedCalculate(action: Any) -> Any:
    """Return the CV's values and derivatives for a PLUMED `action`. PYCV calls this, by this name, at each step."""
    return _STEP_FUNCTIONS[action](action)


def __getattr__(name: str) -> Callable[[Any], dict[str, Any]]:
    """Return the INIT function that PYCV asks for, whose `name` says which CV to load; see `pcavars.pycv.request`."""
    if not name.startswith("load?"):
        raise AttributeError(f"module 'pcavars.pycv' has no attribute {name!r}")

    def initialise(action: Any) -> dict[str, Any]:
        """Load the CV for a PLUMED `action`, and return the description of its components that PYCV expects."""
        with _no_new_threads():  # NumPy loads here
            from pcavars.pycv.python_cv import step_function
            from pcavars.pycv.request import requested_length, requested_source

            try:
                takes_atoms = hasattr(action, "getPositions")
                step = step_function(requested_source(name), takes_atoms, requested_length(name))
            except (PcavarsError, OSError) as error:
                # An exception here would abort the process without a word, since PYCV handles it without the GIL.
                print(f"pcavars: {error}", file=sys.stderr, flush=True)
                return {"COMPONENTS": None}  # which PLUMED refuses in an orderly way
        _STEP_FUNCTIONS[action] = step
        return {"COMPONENTS": {component: {"period": None, "derivative": True} for component in step.names}}

    return initialise


@contextmanager
def _no_new_threads() -> Iterator[None]:
    """Limit the BLAS libraries that load inside this context to one thread, unless the user has set their number.

    They would start a thread for each core, and the MD engine needs those cores.
    """
    unset = [name for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS") if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "1"))
    try:
        yield
    finally:
        for name in unset:
            del os.environ[name]
