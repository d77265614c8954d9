"""The images that benchmarks run on."""

import functools
from typing import Any

import numpy as np

DTYPES = ("uint8", "uint16", "float32")
SIDE = 2048


def photograph(dtype: str, side: int = SIDE, colour: bool = False) -> np.ndarray[Any, Any]:
    """A photograph with mild noise, over the dtype's range (0 to 1 for floats)."""
    values = _noisy(side, colour)
    if np.dtype(dtype).kind == "f":
        return values.astype(dtype)
    return np.rint(values * np.iinfo(dtype).max).astype(dtype)


def thumbnails(dtype: str, count: int, side: int = 64) -> np.ndarray[Any, Any]:
    """A batch of small patches of the photograph."""
    across = SIDE // side
    patches = photograph(dtype).reshape(across, side, across, side).swapaxes(1, 2)
    return np.resize(patches, (count, side, side))


def volume(dtype: str, slices: int = 64, side: int = 256) -> np.ndarray[Any, Any]:
    """Patches of the photograph, each a little further on and with noise of its own."""
    image, tile = photograph(dtype), 512
    places = [(tile * 2 * (at % 2) + at, tile * 2 * (at // 2 % 2) + at) for at in range(slices)]
    return np.stack([image[top : top + side, left : left + side] for top, left in places])


@functools.lru_cache(maxsize=2)
def _noisy(side: int, colour: bool) -> np.ndarray[Any, Any]:
    from skimage import data

    tile = (data.astronaut() if colour else data.camera()) / np.float32(255)
    margin = (0, max(side - len(tile), 0))
    values = np.pad(tile, [margin, margin, (0, 0)][: tile.ndim], "symmetric")[:side, :side]
    noise = np.random.default_rng(0).standard_normal(values.shape, np.float32)
    return np.clip(values + 0.02 * noise, 0, 1)
