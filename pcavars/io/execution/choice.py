"""Choosing where a job runs."""

from typing import Any

from pcavars.io.execution.engine import Engine
from pcavars.io.execution.local import LocalEngine
from pcavars.support.aliases import PathLike


def choose_engine(
    client: Any = None,
    workers: int | None = None,
    memory: str | int | None = None,
    scratch: PathLike | None = None,
    progress: bool = False,
) -> Engine:
    """Return the engine that runs a job: on the workers of a dask.distributed `client`, or else on this machine.

    Args:
        client: a dask.distributed Client, or None.
        workers: the number of threads on this machine.
        memory: the most that this process may use, in bytes or as text such as "4GB".
        scratch: the folder for frames that do not fit into that memory.
        progress: whether to show progress bars.
    """
    if client is not None:
        from pcavars.io.execution.cluster import ClusterEngine

        return ClusterEngine(client, memory, progress)
    return LocalEngine(workers, memory, scratch, progress)
