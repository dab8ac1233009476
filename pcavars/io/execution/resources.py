"""How much of this machine a job may use."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from pcavars.support.errors import PcavarsError

INTERPRETER_BYTES = 320 << 20  # Python with NumPy, SciPy, MDAnalysis and Numba loaded, and the chunks in flight
_SIZE = re.compile(r"(\d+\.?\d*)\s*([kmgt])i?b?", re.IGNORECASE)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory_budget(setting: str | int | None) -> int:
    """Bytes, from a number of bytes or text such as "4GB". The default is half of what this process may have."""
    if setting is None:
        return _machine_memory() // 2
    if not isinstance(setting, str):
        return int(setting)
    if not (match := _SIZE.fullmatch(setting.strip())):
        raise PcavarsError(f"expected an amount of memory such as 800MB or 4GB, found {setting!r}")
    return int(float(match[1]) * 1024 ** ("kmgt".index(match[2].lower()) + 1))


def size_text(size: float) -> str:
    return f"{size / (1 << 30):.1f} GB" if size >= 1 << 30 else f"{size / (1 << 20):.0f} MB"


def _machine_memory() -> int:
    limits = [*_slurm_limits(), *_cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min((limit for limit in limits if limit > 0), default=8 << 30)


def _slurm_limits() -> Iterator[int]:
    variables = os.environ
    with suppress(KeyError, ValueError):
        yield int(variables["SLURM_MEM_PER_NODE"]) << 20
    with suppress(KeyError, ValueError):
        cpus = variables.get("SLURM_CPUS_PER_TASK") or variables.get("SLURM_CPUS_ON_NODE") or 1
        yield int(variables["SLURM_MEM_PER_CPU"]) * int(cpus) << 20


def _cgroup_limits(membership: Path, root: Path) -> Iterator[int]:
    """Those of this process's control groups and of all above them, in either version of the hierarchy."""
    groups = ["/"]
    with suppress(OSError):
        entries = [line.split(":", 2) for line in membership.read_text().splitlines()]
        groups += [entry[-1] for entry in entries if entry[1:2] == [""] or "memory" in entry[1].split(",")]
    for group in map(Path, (name.lstrip("/") for name in groups)):
        for folder in (group, *group.parents):
            for file in (root / folder / "memory.max", root / "memory" / folder / "memory.limit_in_bytes"):
                with suppress(ValueError, OSError):
                    yield int(file.read_text())
