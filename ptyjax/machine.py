"""The cores and the memory at hand. Nothing here imports JAX."""

import contextlib
import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path

# Holding more frames than this in the host's memory gains little, since the system caches the file in any case.
_MOST_KEPT = 2**28
# A fit holds its frames a few times over, and other programs need room too.
_SHARE_KEPT = 1 / 8


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def processor() -> str:
    """What tells this one from a CPU with other instructions, as machines that share a home folder may have."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        if found := next((line for line in lines if line.startswith(("flags", "Features"))), None):
            return f"{found} {cores()}"
    return f"{platform.node()} {platform.machine()} {cores()}"


def room_for_frames() -> int:
    """The bytes of frames that are worth holding in the host's memory. Larger scans stream from their files."""
    return int(min(_MOST_KEPT, _SHARE_KEPT * free_memory()))


def free_memory() -> float:
    """In bytes, or infinity where the system does not say."""
    free = [float("inf")]
    with contextlib.suppress(OSError):
        found = re.search(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())
        free += [1024 * int(found[1])] if found else []
    for limit in _memory_limits():
        with contextlib.suppress(OSError, ValueError):
            free.append(int(limit.read_text()))
    return min(free)


def _memory_limits(groups: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> Iterator[Path]:
    """The files that may limit this process's control group or one above it, as those of a Slurm job do."""
    with contextlib.suppress(OSError):
        for line in groups.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            for level in (group, *group.parents):
                if not controllers:
                    yield root / level / "memory.max"
                elif "memory" in controllers.split(","):
                    yield root / "memory" / level / "memory.limit_in_bytes"
