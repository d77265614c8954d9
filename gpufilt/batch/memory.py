"""How much memory a run may use."""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path

from gpufilt.core import checks

LEAST_MEMORY = 10**6
_ASSUMED = 8 << 30  # where the system does not say
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def parse_memory(memory: int | str | None) -> int:
    """Bytes, from a count or from text such as "512M"; by default half of what there is."""
    if memory is None:
        return _installed() // 2
    if not isinstance(memory, str):
        return checks.integer("memory", memory, LEAST_MEMORY)
    match = re.fullmatch(r"([0-9]{1,18}(?:\.[0-9]+)?) *(?:([kmgt])(i?))?b?", memory.strip().lower())
    count = 0
    if match:
        unit = (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ")
        count = int(float(match[1]) * unit)
    if count < LEAST_MEMORY:
        raise ValueError(f"memory must be 1M or more, such as '512M' or '4G', not {memory!r}")
    return count


def _installed() -> int:
    if sys.platform == "win32":
        return _ASSUMED
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    return min((limit for limit in limits if limit > 0), default=_ASSUMED)
