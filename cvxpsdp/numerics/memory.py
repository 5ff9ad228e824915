"""Refuse an allocation that the machine cannot hold, before the system kills the process."""

import contextlib
import ctypes
import functools
import math
import os
import re
import sys
from pathlib import Path

if sys.platform != "win32":
    import resource

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> float:
    """Bytes of memory that this process can have; infinite where the system does not say."""
    return min(_installed(), _left_under_ulimit())


def require_memory(
    size: float, what: str, advice: str, error: type[MemoryError] = MemoryError
) -> None:
    """Raise MemoryError, with the estimate, if `size` bytes cannot fit."""
    if size > (available := machine_memory()):
        raise error(
            f"{what} needs about {size / 2**30:,.1f} GiB of memory, and this process can have "
            f"{available / 2**30:,.1f} GiB. {advice}"
        )


@functools.cache
def _installed() -> float:
    """In this machine or container."""
    limits = [_from_proc("meminfo", "MemTotal") or math.inf, _on_windows()]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def _on_windows() -> float:
    # MEMORYSTATUSEX: its own length in bytes, then the total physical memory.
    status = (ctypes.c_uint64 * 8)(64)
    with contextlib.suppress(AttributeError, OSError):
        if getattr(ctypes, "windll").kernel32.GlobalMemoryStatusEx(status):  # noqa: B009
            return float(status[1])
    return math.inf


def _left_under_ulimit() -> float:
    """``ulimit -v`` and ``-d`` count what the process has mapped already, and may change."""
    left = math.inf
    if sys.platform != "win32":
        for which, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            limit = resource.getrlimit(which)[0]
            if limit != resource.RLIM_INFINITY:
                left = min(left, max(limit - _from_proc("self/status", used), 0))
    return left


def _from_proc(file: str, name: str) -> int:
    """A size in bytes that Linux reports; 0 elsewhere."""
    with contextlib.suppress(OSError):
        if found := re.search(rf"^{name}:\s*(\d+) kB", Path("/proc", file).read_text(), re.M):
            return 1024 * int(found[1])
    return 0
