"""Finding patches that look alike, and filtering them together.

These work on planar float32 stacks, shaped (stacks, frames, rows, columns), with channels in front
where there are any. An image is a stack of one frame. Nothing is read outside a stack.
"""

import math
from typing import NamedTuple

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array

INDEX_BITS = 11
"""A match is an int32: the float32 bits of its distance, with its shift's index in the lowest."""

NO_MATCH = 0x7F800000
RAMPS = 16
LEAST_VARIANCE = 0.02  # of a sum of blocks that overlap, which rounding could take below 0


class Search(NamedTuple):
    """Where the reference blocks lie, and where their matches are looked for."""

    step: int
    """Between reference blocks. It divides the rows less 8, and the columns less 8."""
    shifts: Array
    """int32, (count, 3): frames, rows and columns. The first is (0, 0, 0)."""
    handicaps: Array
    """float32, (count,): what is added to the distance at each shift."""
    radius: int
    """A bound on the shifts' rows and columns."""


class Shrinking(NamedTuple):
    """How a group of blocks is filtered. The arrays are float32; the first two are on the host."""

    transforms: Array
    """(2, 2, 8, 64): forward and inverse; down and across; the factor of term k in each result."""
    overlaps: Array
    """(9, 9, 64): each coefficient's correlation between blocks so many rows and columns apart."""
    variances: Array
    """(channels, stacks, 64): of the noise in each coefficient."""
    ramps: Array
    """(channels, stacks, 3, RAMPS): starts, widths and slopes. The noise's level at a brightness x
    is the sum of slope clip(x - start, 0, width); but the last term is slope (x - start)^2."""
    factor: float
    limit: float
    """Matches further than this, times the level, are left out."""


@primitive("matching")
def match_blocks(guide: Array, search: Search, out: Array) -> None:
    """The best matches of each 8x8 reference block, by the sum of squared differences.

    ``out`` is int32, shaped (stacks, frames, most, blocks down, blocks across), and ascends along
    its third axis. The block itself comes first. Where there are too few, the rest are NO_MATCH.
    """


@primitive("groups")
def filter_groups(
    planes: Array,
    guide: Array | None,
    matches: Array | None,
    search: Search,
    shrinking: Shrinking,
    sums: Array,
    weights: Array,
) -> None:
    """Shrink each group of blocks in a block transform and a Haar transform across the blocks.

    A group is the greatest power of two of matches within the limit; without ``matches``, the
    reference block alone. A coefficient's variance v is that of ``shrinking``, times the level at
    the reference block's mean in the first channel, corrected for what overlapping blocks share.

    Without a ``guide``, a coefficient c is kept if c^2 > factor v. With one, its gain is
    g^2 / (g^2 + factor v), for the guide's coefficient g. The group's mean is always kept.
    Each block is added to ``sums``, times the group's weight, which is added to ``weights`` at
    the block's corner. Both are float64, so that the order of the additions leaves no trace.
    """


class Likeness(NamedTuple):
    """How non-local means weighs patches."""

    patch: tuple[int, ...]
    search: tuple[int, ...]
    """Both are radii for frames, rows and columns."""
    scale: float
    slope: float
    tops: Array
    """float32: an entry for each shift of the search window, the same for opposite shifts."""
    own: float
    """The weight of a patch with itself."""


@primitive("means")
def average_similar(padded: Array, likeness: Likeness, out: Array) -> None:
    """Non-local means, as the change to each sample.

    ``padded`` is larger than ``out`` by 2 patch + search on each side. For each shift, a pixel's
    cost is ``scale`` times its squared difference over the channels, cut off at ``cost_limit`` and
    truncated. With s the sum of a patch's costs and t = clip(top - slope s, 0, 1), the patch's
    weight is t^8 ``cost_limit``, truncated. A shifted pixel counts by the sum of the weights of all
    patches that hold it. The sums are integers, so they neither drift nor round.
    """


def patch_pixels(patch: tuple[int, ...]) -> int:
    return math.prod(2 * radius + 1 for radius in patch)


def cost_limit(patch: tuple[int, ...]) -> int:
    """The greatest power of two of which a patch's sum fits int32."""
    return 1 << (31 - patch_pixels(patch).bit_length())
