from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import gpufilt as gf
from benchmarks import timing
from benchmarks.cases import Limit, Peer, Race
from benchmarks.inputs import DTYPES, photograph
from benchmarks.peers import cupy, cupy_ndimage, cv2, dip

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
        for name in ("minimum", "maximum"):
            yield _morphology(name, 15, dtype, target=1.2)
        for size in (3, 31, 255):
            yield _morphology("minimum", size, dtype)
        label = f"minimum {dtype}, time at 255 against 31"
        yield Limit(label, partial(_growth, dtype), "x", at_most=1.5)
        yield _morphology("minimum", 31, dtype, round_window=True)
    yield _morphology("minimum", 101, "uint8", round_window=True)
    for name in ("opening", "top_hat", "morphological_gradient"):
        yield _morphology(name, 15, "uint8")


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
    return Race(
        f"{name} {'disk ' * round_window}{size} {dtype}",
        partial(photograph, dtype),
        partial(getattr(gf, name), **window),
        peers,
        target,
        [Peer("CuPy", on_gpu)],
    )


def _growth(dtype: str) -> float:
    runs = [partial(gf.minimum, photograph(dtype), size) for size in (31, 255)]
    runs[0]()
    short, long = timing.best_times(runs)
    return long / short
