from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import gpufilt as gf
from benchmarks.cases import Filter, Limit, Peer, Race
from benchmarks.inputs import DTYPES, SIDE, photograph, thumbnails
from benchmarks.memory import extra_megabytes
from benchmarks.peers import cucim, cv2, skimage
from benchmarks.rows.overheads import _colour, _small

_STRETCHED = partial(gf.equalize, stretch=True)


def rows() -> Iterator[Race | Limit]:
    yield from _equalize()
    yield from _adaptive()
    yield from _others()
    functions = {"equalize": gf.equalize, "clahe": gf.clahe, "gamma": partial(gf.gamma, gamma=0.5)}
    for name, function in (
        functions | {"local_equalize 9": partial(gf.local_equalize, size=9)}
    ).items():
        yield Limit(f"warm call on 64x64, {name}", partial(_small, function), "µs", at_most=30)
        yield Limit(f"RGB against grey, {name}", partial(_colour, function), "x", at_least=0.8)
    for name in ("equalize", "clahe"):
        measure = partial(_batch_memory, functions[name])
        yield Limit(f"extra memory, {name}, 2,000 uint16 of 64x64", measure, "MB", at_most=68)


def _constant(dtype: str) -> Any:
    return np.full((SIDE, SIDE), 77, dtype)


def _scaled(top: float) -> Filter:
    return lambda result: result * top


def _from_darkest(cdf: Any) -> Any:
    return 255 * (cdf - cdf.min()) / (1 - cdf.min())


def _equalize() -> Iterator[Race]:
    opencv = Peer("OpenCV", lambda image: cv2.equalizeHist(image), 1)
    on_gpu = Peer("cuCIM", lambda image: cucim.exposure.equalize_hist(image))
    for label, make in (("", photograph), ("constant ", _constant)):
        targets = (None, None) if label else (1.6, 160)  # a constant image only must not collapse
        gpu = [] if label else [on_gpu._replace(tolerance=0.51, comparable=_from_darkest)]
        yield Race(
            f"equalize {label}uint8", partial(make, "uint8"), _STRETCHED, [opencv], targets[0], gpu
        )
        peer = Peer("scikit-image", lambda image: skimage.exposure.equalize_hist(image), 0.51, 1024)
        peers = [peer._replace(comparable=_scaled(65535))]
        gpu = [on_gpu._replace(tolerance=0.51, comparable=_scaled(65535))]
        yield Race(
            f"equalize {label}uint16", partial(make, "uint16"), gf.equalize, peers, targets[1], gpu
        )
    # scikit-image interpolates between its bins, so it may be a bin's share of the pixels away.
    peers, gpu = [peer._replace(tolerance=0.02)], [on_gpu._replace(tolerance=0.02)]
    yield Race("equalize float32", partial(photograph, "float32"), gf.equalize, peers, 70, gpu)
    loop = Peer("a loop over OpenCV", _each(opencv.run), 1)
    yield Race(
        "equalize 10,000 uint8 of 64x64", partial(thumbnails, "uint8", 10_000), _STRETCHED, [loop]
    )
    loop = Peer("a loop over scikit-image", _each(peer.run), 0.51, comparable=_scaled(65535))
    yield Race(
        "equalize 500 uint16 of 64x64", partial(thumbnails, "uint16", 500), gf.equalize, [loop]
    )


def _adaptive() -> Iterator[Race]:
    def opencv(image: Any) -> Any:
        return cv2.createCLAHE(2.0, (8, 8)).apply(image)

    def from_definition(image: Any) -> Any:
        from tests.reference.tone import clahe

        return clahe(image, (8, 8), 2.0, 65536)

    yield Race(
        "clahe uint8", partial(photograph, "uint8"), gf.clahe, [Peer("OpenCV", opencv, 1)], 3
    )
    # With 65,536 levels OpenCV hands clipped counts to the lower ones, so it is only timed.
    peer = Peer("OpenCV", opencv, 1.52, reference=from_definition)
    yield Race("clahe uint16", partial(photograph, "uint16"), gf.clahe, [peer], 3)
    for size, dtype in [
        (9, "uint8"),
        (31, "uint8"),
        (101, "uint8"),
        (31, "uint16"),
        (101, "uint16"),
    ]:
        levels = 256 if dtype == "uint8" else 1024  # scikit-image warns of more
        yield Race(
            f"local_equalize {size} {dtype}",
            partial(_full_range, dtype, levels),
            partial(gf.local_equalize, size=size, mode="shrink", levels=levels),
            [Peer("scikit-image", partial(_rank_equalize, size), 1, crop=512)],
            window=size,
        )


def _full_range(dtype: str, levels: int) -> Any:
    """scikit-image takes the greatest value for white."""
    image = photograph(dtype) // ((np.iinfo(dtype).max + 1) // levels)
    image[0, 0] = levels - 1
    return image


def _rank_equalize(size: int, image: Any) -> Any:
    return skimage.filters.rank.equalize(image, np.ones((size, size), bool))


def _others() -> Iterator[Race]:
    table = np.rint(255 * (np.arange(256) / 255) ** 0.45).astype(np.uint8)
    for dtype in DTYPES:
        make = partial(photograph, dtype)
        peers = [Peer("scikit-image", lambda x: skimage.exposure.adjust_gamma(x, 0.45), 1, 1024)]
        if dtype == "uint8":
            peers = [Peer("OpenCV", lambda image: cv2.LUT(image, table))]
        elif dtype == "float32":
            peers = [Peer("NumPy", lambda image: image**0.45, 1e-6)]
        yield Race(f"gamma {dtype}", make, partial(gf.gamma, gamma=0.45), peers)
        peer = Peer("scikit-image", _stretch_percentiles, 1e-6 if dtype == "float32" else 1, 1024)
        yield Race(f"rescale 1-99% {dtype}", make, partial(gf.rescale, percentiles=(1, 99)), [peer])
    for dtype in DTYPES[:2]:
        peer = Peer("OpenCV", _opencv_otsu)
        otsu = partial(gf.threshold, level="otsu")
        yield Race(f"threshold otsu {dtype}", partial(photograph, dtype), otsu, [peer])


def _stretch_percentiles(image: Any) -> Any:
    return skimage.exposure.rescale_intensity(image, tuple(np.percentile(image, (1, 99))))


def _opencv_otsu(image: Any) -> Any:
    return cv2.threshold(image, 0, np.iinfo(image.dtype).max, cv2.THRESH_OTSU)[1]


def _each(function: Filter) -> Filter:
    return lambda images: np.stack([function(image) for image in images])


def _batch_memory(function: Filter) -> float:
    return extra_megabytes(function, thumbnails("uint16", 2000))
