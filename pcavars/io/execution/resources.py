"""How much of this machine a job may use."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from pcavars.support.errors import PcavarsError

_MB = 1 << 20
_GB = 1 << 30
INTERPRETER_BYTES = 320 * _MB  # Python with NumPy, SciPy, MDAnalysis and Numba loaded, and the chunks in flight
_ASSUMED_MEMORY = 8 * _GB  # where the system does not tell
_SIZE = re.compile(r"(\d+\.?\d*)\s*([kmgt])i?b?", re.IGNORECASE)
_UNIT_BYTES = {"k": 1 << 10, "m": _MB, "g": _GB, "t": 1 << 40}


def available_cores() -> int:
    """Return the number of cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def memory_budget(setting: str | int | None) -> int:
    """Return the bytes that a job may use, from a number of bytes or text such as "4GB".

    The default is half of what this process may have.
    """
    if setting is None:
        return _machine_memory() // 2
    if not isinstance(setting, str):
        return int(setting)
    match = _SIZE.fullmatch(setting.strip())
    if not match:
        raise PcavarsError(f"expected an amount of memory such as 800MB or 4GB, found {setting!r}")
    number, unit = match.groups()
    return int(float(number) * _UNIT_BYTES[unit.lower()])


def size_text(size: float) -> str:
    """Write a number of bytes for a message, as in "1.5 GB" or "800 MB"."""
    if size >= _GB:
        return f"{size / _GB:.1f} GB"
    return f"{size / _MB:.0f} MB"


def _machine_memory() -> int:
    """Return the bytes that this process may have: the least of Slurm's limit, its cgroups' and the physical memory."""
    limits = [*_slurm_limits(), *_cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min((limit for limit in limits if limit > 0), default=_ASSUMED_MEMORY)


def _slurm_limits() -> Iterator[int]:
    """Yield the memory limits in bytes that Slurm's environment variables state for this job, if any."""
    with suppress(KeyError, ValueError):
        yield int(os.environ["SLURM_MEM_PER_NODE"]) * _MB
    with suppress(KeyError, ValueError):
        cpus = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE") or 1
        yield int(os.environ["SLURM_MEM_PER_CPU"]) * int(cpus) * _MB


def _cgroup_limits(membership: Path, root: Path) -> Iterator[int]:
    """Yield the memory limits in bytes of this process's control groups, and of all above them.

    `membership` is the file that lists its groups, and `root` is where the hierarchy is mounted, in either version.
    """
    for name in _memory_cgroups(membership):
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            for file in (root / folder / "memory.max", root / "memory" / folder / "memory.limit_in_bytes"):
                with suppress(ValueError, OSError):
                    yield int(file.read_text())


def _memory_cgroups(membership: Path) -> list[str]:
    """Return "/" and the paths of the control groups that can limit memory, from a file like /proc/self/cgroup."""
    groups = ["/"]
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            fields = line.split(":", 2)  # the hierarchy's number, its controllers, and the group
            is_version_2 = fields[1] == ""
            if is_version_2 or "memory" in fields[1].split(","):
                groups.append(fields[-1])
    return groups
