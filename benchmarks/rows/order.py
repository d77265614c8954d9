import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import gpufilt as gf
from benchmarks import libvips, timing
from benchmarks.cases import Limit, Peer, Race
from benchmarks.inputs import DTYPES, photograph
from benchmarks.peers import cupy, cupy_ndimage, cv2, dip, ndimage

# OpenCV's and SciPy's names
_PEERS = {
    "minimum": ("MORPH_ERODE", "minimum_filter"),
    "maximum": ("MORPH_DILATE", "maximum_filter"),
    "opening": ("MORPH_OPEN", "grey_opening"),
    "top_hat": ("MORPH_TOPHAT", "white_tophat"),
    "morphological_gradient": ("MORPH_GRADIENT", "morphological_gradient"),
}


def rows() -> Iterator[Race | Limit]:
    for dtype in DTYPES:
        yield _morphology("minimum", 15, dtype, target=2.5)
        yield _morphology("maximum", 15, dtype)
        for size in (3, 31, 255):
            yield _morphology("minimum", size, dtype)
        label = f"minimum {dtype}, time at 255 against 31"
        yield Limit(label, partial(_growth, dtype), "x", at_most=1.5)
        yield _morphology("minimum", 31, dtype, round_window=True)
    yield _morphology("minimum", 101, "uint8", round_window=True)
    for name in ("opening", "top_hat", "morphological_gradient"):
        yield _morphology(name, 15, "uint8")
    yield _vector_median(3, "uint8", target=700)
    yield _vector_median(3, "uint8", tuned=True)
    yield _vector_median(3, "float32")
    yield _vector_median(7, "uint8")
    for size, dtype in ((3, "uint8"), (5, "uint8"), (5, "float32"), (15, "uint8")):
        yield _trimmed_mean(size, dtype)
    for max_size, dtype in ((7, "uint8"), (7, "float32"), (21, "uint8")):
        yield _adaptive_median(max_size, dtype)


def _morphology(
    name: str, size: int, dtype: str, target: float | None = None, round_window: bool = False
) -> Race:
    rows, columns = np.ogrid[:size, :size]
    disk = np.hypot(rows - size // 2, columns - size // 2) <= size // 2
    footprint = disk if round_window else np.ones_like(disk)
    window: dict[str, Any] = {"footprint": disk} if round_window else {"size": size}
    in_opencv, in_scipy = _PEERS[name]
    element = footprint.view(np.uint8)

    def opencv(image: Any) -> Any:
        return cv2.morphologyEx(image, getattr(cv2, in_opencv), element)

    def diplib(image: Any) -> Any:
        shape = dip.SE(dip.Image(disk)) if round_window else dip.SE(size, "rectangular")
        return np.asarray(dip.Erosion(image, shape))

    def on_gpu(image: Any) -> Any:
        own = {"footprint": cupy.asarray(disk)} if round_window else window
        return getattr(cupy_ndimage, in_scipy)(image, mode="nearest", **own)

    crop = 512 if round_window else None
    peers = [Peer("OpenCV", opencv, crop=crop)]
    if name == "minimum" and size > 15:
        peers.append(Peer("DIPlib", diplib, crop=crop))
    elif name == "minimum":
        peers.append(libvips.rank(size, 0))
    return Race(
        f"{name} {'disk ' * round_window}{size} {dtype}",
        partial(photograph, dtype),
        partial(getattr(gf, name), **window),
        peers,
        target,
        [Peer("CuPy", on_gpu)],
        size,
    )


def _growth(dtype: str) -> float:
    runs = [partial(gf.minimum, photograph(dtype), size) for size in (31, 255)]
    runs[0]()
    short, long = timing.best_times(runs)
    return long / short


def _windows(image: Any, size: int) -> Any:
    """The pixels of every window, on a new first axis: the centre, then the rest in row order."""
    rows, columns = image.shape[:2]
    padded = np.pad(image, [(size // 2,)] * 2 + [(0,)] * (image.ndim - 2), "edge")
    shifted = [padded[y : y + rows, x : x + columns] for y, x in np.ndindex(size, size)]
    return np.stack([shifted.pop(size * size // 2), *shifted])


def _vector_median(size: int, dtype: str, target: float | None = None, tuned: bool = False) -> Race:
    """Plain NumPy takes norms along the last axis. Tuned, it splits the channels into planes."""

    def in_numpy(image: Any) -> Any:
        pixels = _windows(image, size)
        vectors = (np.moveaxis(pixels, -1, 1) if tuned else pixels).astype(np.float32, order="C")
        sums = np.zeros(pixels.shape[:3], np.float32)
        for one, other in itertools.combinations(range(size * size), 2):
            distance = np.linalg.norm(vectors[one] - vectors[other], axis=0 if tuned else -1)
            sums[one] += distance
            sums[other] += distance
        # Sums that differ only by rounding tie.
        winners = (sums <= sums.min(axis=0) * (1 + 2.0**-21)).argmax(axis=0)
        return np.take_along_axis(pixels, winners[None, ..., None], axis=0)[0]

    return Race(
        f"vector_median {size} RGB {dtype}{', against tuned NumPy' * tuned}",
        partial(photograph, dtype, colour=True),
        partial(gf.vector_median, size=size),
        [Peer("NumPy", in_numpy, crop=256 if size == 3 else 64)],
        target,
        window=size,
    )


def _trimmed_mean(size: int, dtype: str) -> Race:
    dropped = size * size // 4

    def in_numpy(image: Any) -> Any:
        return np.sort(_windows(image, size), axis=0)[dropped:-dropped].mean(axis=0)

    tolerance = 0.5 if dtype == "uint8" else 1e-6
    return Race(
        f"trimmed_mean {size} {dtype}",
        partial(photograph, dtype),
        partial(gf.trimmed_mean, size=size, alpha=0.25),
        [Peer("NumPy", in_numpy, tolerance, crop=128)],
        window=size,
    )


def _adaptive_median(max_size: int, dtype: str) -> Race:
    def with_impulses() -> Any:
        image = photograph(dtype)
        chance = np.random.default_rng(0).random(image.shape)
        return np.where(chance < 0.15, image.min(), np.where(chance < 0.3, image.max(), image))

    def composed(filters: Any, xp: Any, image: Any) -> Any:
        result, growing = image, xp.ones(image.shape, bool)
        for size in range(3, max_size + 1, 2):
            low, median, high = (
                getattr(filters, f"{name}_filter")(image, size, mode="nearest")
                for name in ("minimum", "median", "maximum")
            )
            stops = (low < median) & (median < high)
            picked = xp.where(stops & (low < image) & (image < high), image, median)
            result, growing = xp.where(growing, picked, result), growing & ~stops
            if not growing.any():
                break
        return result

    return Race(
        f"adaptive_median {max_size} {dtype}, 30% impulses",
        with_impulses,
        partial(gf.adaptive_median, max_size=max_size),
        [Peer("SciPy", partial(composed, ndimage, np), crop=128)],
        gpu_peers=[Peer("CuPy", partial(composed, cupy_ndimage, cupy))],
        window=max_size,
    )
