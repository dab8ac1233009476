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
    """The workers of a dask.distributed `client`, or else this machine."""
    if client is not None:
        from pcavars.io.execution.cluster import ClusterEngine

        return ClusterEngine(client, memory, progress)
    return LocalEngine(workers, memory, scratch, progress)
