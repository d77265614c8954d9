"""How much of the machine this process may use: a container or a cluster's job has a share."""

import math
import os
import sys

_GROUPS = "/sys/fs/cgroup"
_OWN_GROUPS = "/proc/self/cgroup"


def usable_cpus() -> int:
    """Those that it may run on, or fewer if it has a quota of their time."""
    if hasattr(os, "sched_getaffinity"):
        counts = [len(os.sched_getaffinity(0))]
    else:
        counts = [getattr(os, "process_cpu_count", os.cpu_count)() or 1]
    for group in _control_groups("cpu"):
        numbers = _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(numbers) == 2:  # Without a quota there is only the period.
            counts.append(math.ceil(numbers[0] / numbers[1]))
    return min(counts)


def usable_memory() -> int | None:
    """In bytes; None if the system does not say."""
    if sys.platform == "win32":
        from gpufilt.core import win32

        limits = win32.memory_limits()
    else:
        import resource

        limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
        for group in _control_groups("memory"):
            limits += _numbers(group, "memory.max", "memory.limit_in_bytes")
    return min((limit for limit in limits if limit > 0), default=None)


def _control_groups(controller: str) -> list[str]:
    """The folders of Linux's groups that hold this process; each one's limit binds."""
    folders = []
    for line in _text(_OWN_GROUPS).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):  # version 2, or 1
            parts = [_GROUPS, *filter(None, [controllers and controller, *path.split("/")])]
            folders += ["/".join(parts[: end + 1]) for end in range(len(parts))]
    return folders


def _numbers(folder: str, *names: str) -> list[int]:
    """The positive ones in these files. No limit is written as "max" or -1."""
    words = [word for name in names for word in _text(f"{folder}/{name}").split()]
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _text(path: str) -> str:
    try:
        with open(path, "rb") as file:  # noqa: PTH123  # pathlib is slow to import
            return os.fsdecode(file.read())
    except OSError:
        return ""
