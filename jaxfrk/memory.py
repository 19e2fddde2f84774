"""How much memory the host can still give this process."""

import contextlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For each version of Linux's control groups: its folder, the files of the limit and of the use, and the names of the
# cached pages in `memory.stat`. Those count as used, but give way when the memory is needed.
_VERSION_2 = "", "memory.max", "memory.current", ("active_file", "inactive_file")
_VERSION_1 = "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")


def free_host_bytes() -> int:
    """Return the free memory, within any limit that `ulimit`, a container or a job's scheduler sets."""
    process, free = psutil.Process(), psutil.virtual_memory().available
    if psutil.LINUX and (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        free = min(free, address_space - process.memory_info().vms)
    return min([free, *_free_in_cgroups(process.memory_info().rss)])


def _free_in_cgroups(own_bytes: int) -> Iterator[int]:
    """Yield what is left of the limit of this process's control group, and of each one above it.

    Slurm limits the group of the job, and runs the process some levels below that.
    """
    for line in _text(_MEMBERSHIPS).splitlines() or ["0::/", "0:memory:/"]:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root, limit_file, use_file, caches = _VERSION_1 if controllers else _VERSION_2
        own = PurePosixPath(path.lstrip("/"))
        for folder in (_CGROUPS / root / each for each in (own, *own.parents)):
            if (limit := _text(folder / limit_file)).isdecimal():
                statistics = (entry.split() for entry in _text(folder / "memory.stat").splitlines())
                cached = sum(int(entry[1]) for entry in statistics if entry[0] in caches)
                yield int(limit) - max(int(_text(folder / use_file) or 0) - cached, own_bytes)


def _text(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text().strip()
    return ""
