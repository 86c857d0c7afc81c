"""Refuses work that would not fit in memory, before the operating system ends the process for it."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def capacity() -> int:
    """The bytes that this process may use: the least of the machine's, its cgroups' and its own limit."""
    limits, process = [psutil.virtual_memory().total, *_cgroup_limits()], psutil.Process()
    if hasattr(psutil, "RLIMIT_AS") and (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(max(address_space - process.memory_info().vms, 1))
    return int(min(limits))


def require_memory(needed: float, what: str, advice: str, error: type[Exception] = ValueError) -> None:
    """Half of the capacity is left for the caller's own data and for the error of the estimate."""
    if needed > 2**26 and needed > (allowed := capacity() / 2):
        raise error(
            f"{what} needs about {needed / 2**30:.3g} GiB of memory, and the limit here is "
            f"{allowed / 2**30:.3g} GiB; {advice}"
        )


def _cgroup_limits() -> Iterator[int]:
    """Of a container or a batch job on Linux, which psutil does not see. A group's holds for every group inside it."""
    lines = MEMBERSHIP.read_text("utf-8", "surrogateescape").splitlines() if MEMBERSHIP.exists() else []
    for _, controllers, own in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        tree, name = (CGROUPS / "memory", "memory.limit_in_bytes") if controllers else (CGROUPS, "memory.max")
        inner = PurePosixPath(own.lstrip("/"))
        for group in (inner, *inner.parents):
            with suppress(OSError, ValueError):  # a container sees only some groups, and "max" is no limit
                yield int((tree / group / name).read_text())
