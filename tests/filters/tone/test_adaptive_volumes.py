import numpy as np
import pytest

import gpufilt as gf
from gpufilt.core import tiling
from tests.reference import volumes
from tests.support import assert_same, random_image


def block_equalized(volume, tiles):
    """Without a limit: each block's cumulative histogram, blended between the blocks' centres."""
    sides = [-(-length // count) for length, count in zip(volume.shape, tiles, strict=True)]
    padded = np.pad(volume, [(0, n) for n in np.multiply(sides, tiles) - volume.shape], "reflect")
    result = np.zeros(volume.shape)
    for block in np.ndindex(tiles):
        own = padded[tuple(slice(at * n, at * n + n) for at, n in zip(block, sides, strict=True))]
        table = np.rint(np.bincount(own.ravel(), minlength=256).cumsum() * 255 / own.size)
        shares = [
            np.maximum(1 - abs(np.clip(np.arange(length) / side - 0.5, 0, count - 1) - at), 0)
            for length, side, count, at in zip(volume.shape, sides, tiles, block, strict=True)
        ]
        result += table[volume] * np.einsum("i,j,k", *shares)
    return result


@pytest.mark.parametrize("tiles", [(1, 2, 3), (3, 4, 2)])
def test_clahe_blends_blocks(backend, rng, monkeypatch, tiles):
    monkeypatch.setattr(tiling, "_HOST_BUDGET", 3000)
    volume = random_image(rng, (8, 15, 37), "uint8") // np.arange(1, 9, dtype="u1")[:, None, None]
    result = backend(gf.clahe, volume, tiles, 0)
    np.testing.assert_allclose(result, block_equalized(volume, tiles), atol=1.01, rtol=0)


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float32"])
def test_clahe_gives_every_frame_the_same_tables(rng, dtype):
    frames = random_image(rng, (3, 16, 24, 3), dtype)
    frames[:, 5, 7] = frames[0, 5, 7]
    result = gf.clahe(frames, spatial_dims=3, luminance=dtype == "uint8")
    assert (result[:, 5, 7] == result[0, 5, 7]).all()
    still = gf.clahe(frames[[0] * 4], 2, 0, spatial_dims=3)
    assert_same(still[2], gf.clahe(frames[0], 2, 0))


def test_clahe_of_a_signal(rng):
    signal = random_image(rng, (64,), "uint8")
    assert_same(gf.clahe(signal, spatial_dims=1), gf.clahe(signal[None], (1, 8))[0])


@pytest.mark.parametrize(
    ("size", "mode"),
    [
        ((3, 4, 5), "reflect"),
        ((3, 4, 5), ("constant", "shrink", "wrap")),
        ((5, 4), ("shrink", "wrap")),
        ((5, 4), ("constant", "mirror")),
    ],
)
def test_local_equalize(backend, rng, size, mode):
    image = random_image(rng, (5, 9, 37)[-len(size) :], "uint8")
    values = volumes.windows(image, np.ones(size), mode, 90)
    shares = 255 * (values <= image).sum(axis=0) / (~np.isnan(values)).sum(axis=0)
    result = backend(gf.local_equalize, image, size, mode=mode, cval=90)
    assert_same(result, np.floor(shares + 0.5).astype("uint8"))


@pytest.mark.parametrize("luminance", [False, True])
def test_local_equalize_of_floats_with_gaps(backend, rng, luminance):
    image = rng.random((9, 20, 3), "float32") * np.float32([1, 2, 3])
    image[2, 3] = np.nan
    own = {"mode": "constant", "cval": 0.5, "luminance": luminance}
    result = backend(gf.local_equalize, np.stack([image] * 2), (1, 5, 3), **own)
    np.testing.assert_allclose(result[1], gf.local_equalize(image, (5, 3), **own), atol=1e-6)
