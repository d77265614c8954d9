"""How much memory a run may use."""

import ctypes
import math
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from gpufilt.core import checks
from gpufilt.core.machine import usable_memory

LEAST_MEMORY = 10**6
_ASSUMED = 8 << 30  # where the system does not say
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # of mallopt
_LEAST_KEPT_BLOCK, _LARGEST_KEPT_BLOCK = 256 << 10, 32 << 20


def parse_memory(memory: int | str | None) -> int:
    """Bytes, from a count or from text such as "512M"; by default half of what there is."""
    if memory is None:
        return (usable_memory() or _ASSUMED) // 2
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


def megabytes(count: float) -> str:
    """As ``--memory`` takes them; rounded up, so that they suffice."""
    return f"{math.ceil(count / 10**6)}MB"


@contextmanager
def returning_freed_memory(memory: int, threads: int) -> Iterator[None]:
    """glibc keeps up to 64 MiB that each thread has freed. Make that little beside ``memory``."""
    largest = max(memory // (64 * threads), _LEAST_KEPT_BLOCK)
    tune = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if tune is None or largest >= _LARGEST_KEPT_BLOCK:
        yield
        return

    def keep_up_to(size: int) -> None:
        tune(_MMAP_THRESHOLD, size)
        tune(_TRIM_THRESHOLD, 2 * size)

    keep_up_to(largest)
    try:
        yield
    finally:
        keep_up_to(_LARGEST_KEPT_BLOCK)  # where its own rule ends up, which cannot be restored
