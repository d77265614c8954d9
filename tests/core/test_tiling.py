import itertools

import numpy as np
import pytest
from scipy import ndimage

from gpufilt.core.layout import find_layout
from gpufilt.core.regions import placement
from gpufilt.core.tiling import image_tiles
from gpufilt.core.windows import Reach
from tests.support import assert_same

MODES = ["nearest", "reflect", "mirror", "wrap", "constant"]


def by_tiles(function, array, channel_axis, reach, sides, wraps):
    result = np.full(array.shape, -1)
    for tile in image_tiles(find_layout(array.shape, channel_axis), sides, reach, wraps):
        result[tile.place] = tile.filter(function, tile.gather(array.__getitem__))
    return result


@pytest.mark.parametrize(("first", "second"), list(itertools.product(MODES, MODES)))
def test_any_two_modes_give_the_whole_result(rng, first, second):
    image = rng.integers(0, 1000, (23, 17))
    weights = rng.integers(1, 9, (4, 3))

    def chain(part):
        # The two reach further on opposite sides, the hardest case for a reflection.
        return ndimage.correlate(ndimage.convolve(part, weights, mode=first), weights, mode=second)

    for sides in [(1, 2), (5, 7), (22, 40)]:
        tiled = by_tiles(
            chain, image, None, Reach((3, 2), (3, 2)), sides, "wrap" in (first, second)
        )
        assert_same(tiled, chain(image))


def positions(part):
    origin, shape = placement(part.shape)
    return np.ravel_multi_index(np.ix_(*map(range, origin, np.add(origin, part.shape))), shape)


def test_a_tile_knows_its_place():
    batch = np.zeros((2, 3, 9, 8), int)
    tiled = by_tiles(positions, batch, 1, Reach((1, 2), (1, 2)), (4, 3), False)
    assert_same(tiled, np.arange(batch.size).reshape(batch.shape))


def test_a_cut_tile_has_no_place():
    with pytest.raises(ValueError, match="mode='wrap'"):
        by_tiles(positions, np.zeros((30, 30), int), None, Reach((1, 1), (1, 1)), (4, 4), True)
