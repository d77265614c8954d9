from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import gpufilt as gf
from benchmarks import libvips, timing
from benchmarks.cases import Filter, Limit, Peer, Race
from benchmarks.inputs import DTYPES, photograph, thumbnails
from benchmarks.memory import extra_megabytes
from benchmarks.peers import cucim, cupy, cupy_ndimage, cv2, cvcuda, dip, ndimage, skimage

_TARGETS = {
    3: (2.5, 2, 2),
    5: (7, 5, 5),
    7: (80, 400, 220),
    15: (12, 250, 120),
    31: (8, 300, 220),
    101: (None, None, None),
}


def rows() -> Iterator[Race | Limit]:
    for size, targets in _TARGETS.items():
        for dtype, target in zip(DTYPES, targets, strict=True):
            first = opencv_median(size) if dtype == "uint8" or size <= 5 else diplib_median(size)
            yield Race(
                f"median {size} {dtype}",
                partial(photograph, dtype),
                partial(gf.median, size=size),
                [first, libvips.rank(size, size * size // 2)._replace(crop=_crop(size))],
                target,
                _gpu_peers(size),
                size,
            )
    yield Race(
        "median 5, 1,024 images of 64x64 uint8",
        partial(thumbnails, "uint8", 1024),
        partial(gf.median, size=5),
        [Peer("a loop over OpenCV", _opencv_loop, comparable=np.stack)],
        30,
        [
            Peer(
                "CuPy", lambda images: cupy_ndimage.median_filter(images, (1, 5, 5), mode="nearest")
            )
        ],
    )
    yield from _disks()
    yield from _with_nan()
    for size, dtype in ((5, "uint8"), (15, "float32"), (31, "uint8"), (31, "uint16")):
        median = partial(gf.median, size=size)
        for name, ours in (
            ("rank", partial(gf.rank, rank=size * size // 3, size=size)),
            ("percentile", partial(gf.percentile, q=90, size=size)),
        ):
            measure = partial(_relative_speed, ours, median, dtype)
            yield Limit(f"{name} {size} {dtype}, speed of the median", measure, "x", at_least=0.8)
        measure = partial(_relative_speed, median, median, dtype, colour=True)
        yield Limit(f"median {size} {dtype}, RGB against grey", measure, "x", at_least=0.8)
    for size in (101, 513):
        yield Limit(
            f"median {size} float64, extra memory on 8 MB",
            lambda size=size: extra_megabytes(
                partial(gf.median, size=size), photograph("f8", 1024)
            ),
            "MB",
            at_most=66,
        )


def opencv_median(size: int) -> Peer:
    """It refuses all but uint8 above size 5."""
    return Peer("OpenCV", lambda image: cv2.medianBlur(image, size))


def diplib_median(size: int, is_disk: bool = False) -> Peer:
    def run(image: Any) -> Any:
        kernel = dip.Kernel(size - 0.99, "elliptic") if is_disk else dip.Kernel(size, "rectangular")
        return np.asarray(dip.MedianFilter(dip.Image(image), kernel, ["zero order"]))

    return Peer("DIPlib", run, crop=_crop(size))


def _crop(size: int) -> int:
    return min(4096 // size, 512)


def _gpu_peers(size: int) -> list[Peer]:
    def by_cucim(image: Any) -> Any:
        return cucim.filters.median(image, cupy.ones((size, size), bool), mode="nearest")

    def by_cupy(image: Any) -> Any:
        return cupy_ndimage.median_filter(image, size, mode="nearest")

    def by_cvcuda(image: Any) -> Any:
        blurred = cvcuda.median_blur(cvcuda.as_tensor(image[..., None], "HWC"), (size, size))
        return cupy.asarray(blurred.cuda())[..., 0]

    installed_apart = [Peer("cuCIM", by_cucim), Peer("CV-CUDA", by_cvcuda)]
    return [*installed_apart, *([Peer("CuPy", by_cupy, crop=512)] if size <= 31 else [])]


def _opencv_loop(images: Any) -> list[Any]:
    return [cv2.medianBlur(image, 5) for image in images]


def _disks() -> Iterator[Race]:
    for radius in (3, 15):
        down, across = np.ogrid[-radius : radius + 1, -radius : radius + 1]
        disk = down**2 + across**2 <= radius**2

        def by_skimage(image: Any, disk: Any = disk) -> Any:
            return skimage.filters.rank.median(image, disk)

        def by_cupy(image: Any, disk: Any = disk) -> Any:
            return cupy_ndimage.median_filter(image, footprint=cupy.asarray(disk), mode="nearest")

        for dtype in DTYPES:
            peers = [diplib_median(len(disk), is_disk=True)]
            if dtype == "uint8":
                peers.append(Peer("scikit-image", by_skimage, crop=512, frame=radius))
            yield Race(
                f"median, disk of radius {radius}, {dtype}",
                partial(photograph, dtype),
                partial(gf.median, footprint=disk),
                peers,
                gpu_peers=[Peer("CuPy", by_cupy, crop=512)],
                window=len(disk),
            )


def _with_nan() -> Iterator[Race]:
    """No peer offers this, so the rival is what users write instead."""

    def make() -> Any:
        image = photograph("float32")
        image[np.random.default_rng(1).random(image.shape) < 0.01] = np.nan
        return image

    def omitted(values: Any) -> Any:
        numbers = np.sort(values[~np.isnan(values)])
        return numbers[len(numbers) // 2]

    def by_scipy(image: Any, size: int) -> Any:
        return ndimage.generic_filter(image, omitted, size, mode="nearest")

    for size in (3, 7, 31):
        yield Race(
            f"median {size} float32, omitting 1% NaN",
            make,
            partial(gf.median, size=size, nan_policy="omit"),
            [Peer("SciPy generic_filter", partial(by_scipy, size=size), crop=64)],
            window=size,
        )


def _relative_speed(ours: Filter, yardstick: Filter, dtype: str, colour: bool = False) -> float:
    """With ``colour``, the yardstick gets the same channels as a batch of grey images."""
    image = photograph(dtype, colour=colour)
    grey = np.ascontiguousarray(np.moveaxis(image, -1, 0)) if colour else image
    runs = [partial(ours, image), partial(yardstick, grey)]
    for warm_up in runs:
        warm_up()
    own, other = timing.best_times(runs)
    return other / own
