"""Non-local means on the GPU."""

import math

import numpy as np

from gpufilt.backends.cuda.launching import SHARED_BYTES, Kernel, integers
from gpufilt.backends.primitives.patches import Likeness, cost_limit, patch_pixels
from gpufilt.core.arrays import Array, empty, library
from gpufilt.core.tiling import even_split

_THREADS = 256  # as in nonlocal_means.cu
_FLAT_TILE, _DEEP_TILE = (1, 52, 52), (12, 12, 20)
_MOST_BLOCKS = 1 << 16
_MOST_SPARE_WORDS = 1 << 24


def average_similar(padded: Array, likeness: Likeness, out: Array) -> None:
    patch, search = likeness[:2]
    channels, stacks, *sides = out.shape
    wanted = _DEEP_TILE if patch[0] or search[0] else _FLAT_TILE
    tile = [even_split(n, max(x, 4 * r)) for n, x, r in zip(sides, wanted, patch, strict=True)]
    deep, high, wide = (side + 4 * radius for side, radius in zip(tile, patch, strict=True))
    room = deep * high * (wide | 1)
    is_shared = 4 * room <= SHARED_BYTES
    tasks = stacks * math.prod(-(-side // step) for side, step in zip(sides, tile, strict=True))
    blocks = min(tasks, _MOST_BLOCKS if is_shared else max(_MOST_SPARE_WORDS // room, 1))
    own = likeness.own * cost_limit(patch) * patch_pixels(patch)
    out.fill(0)
    Kernel("nonlocal_means.cu", "average_similar").launch(
        blocks,
        1,
        _THREADS,
        padded,
        likeness.tops,
        out,
        library(out).full(out.shape[1:], own, np.float32),
        empty(out, (1 if is_shared else blocks * room,), np.uint32),
        integers(stacks, channels, *sides, *tile, *patch, *search, room, is_shared),
        *map(np.float32, (likeness.scale, likeness.slope, cost_limit(patch))),
        shared=4 * room * is_shared,
    )
