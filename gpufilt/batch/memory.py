"""How much memory a run may use."""

import re

from gpufilt.core import checks
from gpufilt.core.machine import usable_memory

LEAST_MEMORY = 10**6
_ASSUMED = 8 << 30  # where the system does not say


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
