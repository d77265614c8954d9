"""Collaborative filtering on the GPU."""

import numpy as np

from gpufilt.backends.cuda.launching import Kernel
from gpufilt.backends.cuda.patches.matching import describe_blocks
from gpufilt.backends.primitives.patches import Search, Shrinking
from gpufilt.core.arrays import Array, upload

_THREADS = 64  # as in block_groups.cu and single_blocks.cu


def filter_groups(
    planes: Array,
    guide: Array | None,
    matches: Array | None,
    search: Search,
    shrinking: Shrinking,
    sums: Array,
    weights: Array,
) -> None:
    channels, stacks, frames = planes.shape[:3]
    grid, blocks = describe_blocks(planes.shape[1:], search)
    seen, numbers = (
        planes if guide is None else guide,
        (np.int32(channels), np.float32(shrinking.factor)),
    )
    if matches is None:
        matrices = np.array([(shrinking.transforms[:, 1, :, :8],)], [("values", "f4", (2, 8, 8))])
        arguments = planes, seen, *shrinking[2:4], sums, weights, matrices, grid, *numbers
        Kernel("single_blocks.cu", f"filter_singly<{str(guide is not None).lower()}>").launch(
            -(-blocks // _THREADS), channels * stacks * frames, _THREADS, *arguments
        )
        return
    tables = search.shifts, *(upload(planes, x) for x in shrinking[:2]), *shrinking[2:4]
    arrays = planes, seen, matches, *tables, sums, weights, grid, *numbers
    Kernel("block_groups.cu", f"filter_groups<{matches.shape[2]}>").launch(
        blocks, stacks * frames, _THREADS, *arrays, np.float32(shrinking.limit)
    )
