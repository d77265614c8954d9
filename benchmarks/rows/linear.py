from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import gpufilt as gf
from benchmarks import libvips, timing
from benchmarks.cases import Filter, Limit, Peer, Race
from benchmarks.inputs import DTYPES, photograph
from benchmarks.memory import extra_megabytes
from benchmarks.peers import cupy, cupy_ndimage, cv2, signal

_LARGE_SIDE = 6144


def rows() -> Iterator[Race | Limit]:
    for dtype in DTYPES:
        yield from _races(dtype)
        flatness = partial(_speed_ratio, dtype, 255, 15)
        yield Limit(f"mean 255 against mean 15, {dtype}", flatness, "x", at_least=0.8)
    image = partial(photograph, "float32")
    for noise_sigma in (None, 0.02):
        name = "adaptive_mmse 5 float32" + (", noise given" if noise_sigma else "")
        wiener = partial(_wiener, noise_sigma and noise_sigma**2)
        ours = partial(gf.adaptive_mmse, noise_sigma=noise_sigma, mode="constant")
        yield Race(name, image, ours, [Peer("SciPy", wiener, 1e-3)], None if noise_sigma else 120)
    for name, function in {
        "mean 255": partial(gf.mean, size=255),
        "correlate 101x101": partial(gf.correlate, weights=_mask(101)),
        "adaptive_mmse 5": gf.adaptive_mmse,
    }.items():
        allowed = round(_LARGE_SIDE**2 / 4e6 + 64)
        yield Limit(f"extra memory, {name}", partial(_memory, function), "MB", at_most=allowed)


def _races(dtype: str) -> Iterator[Race]:
    top = 1 if dtype == "float32" else np.iinfo(dtype).max
    level = 1e-5 if dtype == "float32" else 1
    rough = 8 if dtype == "uint8" else 3e-4 * top  # libvips has coarser weights and shorter masks

    def race(
        name: str,
        ours: Filter,
        opencv: Filter,
        on_gpu: Filter,
        target: float | None,
        error: float,
        *more: Peer,
    ) -> Race:
        peers, gpu_peer = [Peer("OpenCV", opencv, error), *more], Peer("CuPy", on_gpu, 2 * error)
        return Race(f"{name} {dtype}", partial(photograph, dtype), ours, peers, target, [gpu_peer])

    for size in (5, 15, 63, 255):
        ours, theirs = partial(gf.mean, size=size), partial(_blur, size)
        on_gpu = partial(_with_cupy, "uniform_filter", size)
        more = [libvips.mean(size, rough)] if size <= 15 else []
        yield race(f"mean {size}", ours, theirs, on_gpu, 3 if size == 5 else None, level, *more)
    # OpenCV rounds an integer image's Gaussian weights to fixed point.
    on_gpu = partial(_with_cupy, "gaussian_filter", 2)
    ours, vips = partial(gf.gaussian, sigma=2), libvips.gaussian(2, rough)
    yield race("gaussian 2", ours, _gaussian, on_gpu, 2.5, 2 * level, vips)
    for side in (5, 15, 101) if dtype == "float32" else (5,):
        mask = _mask(side)
        ours, theirs = partial(gf.correlate, weights=mask, dtype=dtype), partial(_filter, mask)
        on_gpu = partial(_correlate_with_cupy, mask)
        target, more = (2, [libvips.correlate(mask, level)]) if side == 5 else (None, [])
        yield race(f"correlate {side}x{side}", ours, theirs, on_gpu, target, level, *more)
    yield race("gradient_magnitude", gf.gradient_magnitude, _sobels, _cupy_sobels, None, 1e-5 * top)


def _mask(side: int) -> np.ndarray[Any, Any]:
    """Not separable."""
    mask = np.random.default_rng(0).random((side, side), np.float32)
    return mask / mask.sum()


def _blur(size: int, image: Any) -> Any:
    return cv2.blur(image, (size, size), borderType=cv2.BORDER_REPLICATE)


def _gaussian(image: Any) -> Any:
    return cv2.GaussianBlur(image, (17, 17), 2, borderType=cv2.BORDER_REPLICATE)


def _filter(mask: Any, image: Any) -> Any:
    return cv2.filter2D(image, -1, mask, borderType=cv2.BORDER_REPLICATE)


def _sobels(image: Any) -> Any:
    sobel = partial(cv2.Sobel, image, cv2.CV_32F, borderType=cv2.BORDER_REPLICATE)
    return cv2.magnitude(sobel(1, 0), sobel(0, 1))


def _wiener(noise: float | None, image: Any) -> Any:
    return signal.wiener(image, 5, noise)


def _with_cupy(name: str, argument: Any, image: Any) -> Any:
    return getattr(cupy_ndimage, name)(image, argument, mode="nearest")


def _correlate_with_cupy(mask: Any, image: Any) -> Any:
    return _with_cupy("correlate", cupy.asarray(mask), image)


def _cupy_sobels(image: Any) -> Any:
    return cupy.hypot(*(cupy_ndimage.sobel(image, axis, "float32", "nearest") for axis in (0, 1)))


def _speed_ratio(dtype: str, *sizes: int) -> float:
    runs = [partial(gf.mean, photograph(dtype), size) for size in sizes]
    for warm_up in runs:
        warm_up()
    large, small = timing.best_times(runs)
    return small / large


def _memory(function: Filter) -> float:
    return extra_megabytes(function, photograph("uint8", _LARGE_SIDE))
