"""Block matching on the GPU."""

from typing import Any

from gpufilt.backends.cuda.launching import Kernel, integers
from gpufilt.backends.primitives.patches import Search
from gpufilt.core.arrays import Array

_THREADS = 128  # as in block_matching.cu


def describe_blocks(shape: tuple[int, ...], search: Search) -> tuple[Any, int]:
    """The ``Blocks`` argument for stacks of this shape, and how many blocks a frame has."""
    down, across = ((side - 8) // search.step + 1 for side in shape[2:])
    return integers(*shape, search.step, down, across, len(search.shifts)), down * across


def match_blocks(guide: Array, search: Search, out: Array) -> None:
    stacks, frames, most = out.shape[:3]
    grid, blocks = describe_blocks(guide.shape, search)
    arguments = guide, search.shifts, search.handicaps, out, grid
    Kernel("block_matching.cu", f"match_blocks<{most}>").launch(
        -(-blocks // _THREADS), stacks * frames, _THREADS, *arguments
    )
