"""Choosing where a job runs."""

from typing import Any

from pcavars.support.aliases import PathLike
from pcavars.trajectory.engine import Engine
from pcavars.trajectory.local import LocalEngine


def choose_engine(
    client: Any = None,
    workers: int | None = None,
    memory: str | int | None = None,
    scratch: PathLike | None = None,
    progress: bool = False,
) -> Engine:
    """The workers of a dask.distributed `client`, or else threads on this machine."""
    if client is not None:
        from pcavars.trajectory.cluster import ClusterEngine

        return ClusterEngine(client, memory, progress)
    return LocalEngine(workers, memory, scratch, progress)
