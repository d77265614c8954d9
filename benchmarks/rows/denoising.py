"""Denoising and deconvolution. ``benchmarks.quality`` has the quality of the results."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import gpufilt as gf
from benchmarks import timing
from benchmarks.cases import Filter, Limit, Peer, Race
from benchmarks.inputs import SIDE, photograph
from benchmarks.memory import extra_megabytes
from benchmarks.peers import cv2, skimage

_dct = partial(gf.dct_denoise, noise_sigma=5)
_WINDOW_FILTERS: dict[str, Filter] = {"dct_denoise": _dct, "remove_impulses": gf.remove_impulses}
_PSF = np.random.default_rng(0).random((15, 15)).astype(np.float32)  # it has no factors
_PSF /= _PSF.sum()
_CROP = 1024


def rows() -> Iterator[Race | Limit]:
    grey = partial(photograph, "uint8")
    smoothing = Peer(
        "OpenCV", lambda x: cv2.bilateralFilter(x, 9, 20, 2, borderType=cv2.BORDER_REPLICATE), 1
    )
    yield Race("bilateral 2, 20 uint8", grey, lambda x: gf.bilateral(x, 2, 20), [smoothing], 1.5)
    yardsticks: dict[str, tuple[Filter, bool, float]] = {
        "nl_means uint8": (gf.nl_means, False, 3),
        "bm3d uint8": (gf.bm3d, False, 0.5),
        "denoise RGB uint8": (gf.denoise, True, 0.7),
        "denoise fast RGB uint8": (partial(gf.denoise, effort="fast"), True, 3),
    }
    for name, (ours, colour, target) in yardsticks.items():
        # Two denoisers agree no better than to a few times the noise that they remove. OpenCV's
        # smears small spots of colour, so there the result is held against a third.
        peer = Peer(
            "OpenCV's non-local means",
            _non_local_means,
            64,
            _CROP,
            frame=32,
            reference=_plainly if colour else None,
        )
        yield Race(name, partial(photograph, "uint8", SIDE, colour), ours, [peer], target)
    # Its border is black, and that spreads inwards.
    rival = Peer("scikit-image", _richardson_lucy, 1e-3, _CROP // 2, frame=160)
    yield Race(
        "richardson_lucy 15x15 float32", _light, partial(gf.richardson_lucy, psf=_PSF), [rival], 3
    )
    yield Race("noise_sigma uint8", grey, gf.noise_sigma, [])
    yield Race("dct_denoise uint8", grey, _dct, [])
    yield Race("remove_impulses uint8", partial(_salted, False), gf.remove_impulses, [])
    yield Race("remove_outliers uint8", grey, gf.remove_outliers, [])
    measure = partial(_seconds_per_megapixel, gf.denoise, partial(_mixed, True))
    yield Limit("denoise, mixed noise, RGB", measure, "s/Mpixel", at_most=1)
    yield Limit("memory of denoise, 24 Mpixel RGB", _large_memory, "MB", at_most=1500)
    for name, function in _WINDOW_FILTERS.items():
        yield Limit(f"RGB against grey, {name}", partial(_colour, function), "x", at_least=0.8)
        allowed = round(3 * SIDE**2 / 4e6 + 64)
        yield Limit(f"extra memory, {name}", partial(_memory, function), "MB", at_most=allowed)


def _non_local_means(image: Any) -> Any:
    if image.ndim == 3:
        return cv2.fastNlMeansDenoisingColored(image, None, 5, 5, 7, 21)
    return cv2.fastNlMeansDenoising(image, None, 5, 7, 21)


def _plainly(image: Any) -> Any:
    return gf.dct_denoise(gf.remove_outliers(image, which="both", isolated=True), joint=True)


def _light() -> Any:
    return gf.convolve(photograph("uint8"), _PSF) / np.float32(255)


def _richardson_lucy(image: Any) -> Any:
    return skimage.restoration.richardson_lucy(image, _PSF, 30, clip=False)


def _large_memory() -> float:
    """With impulses and stripes, as those take most."""
    return extra_megabytes(gf.denoise, np.tile(_mixed(True), (2, 3, 1))[:4000, :6000].copy())


def _salted(colour: bool) -> Any:
    return gf.add_impulse_noise(photograph("uint8", SIDE, colour), 0.1, seed=0)


def _mixed(colour: bool) -> Any:
    """Every stage has work to do."""
    striped = gf.add_periodic_noise(photograph("uint8", SIDE, colour), (0.0713, 0.1234), 25)
    return gf.add_impulse_noise(gf.add_noise(striped, scale=10, seed=1), 0.1, seed=2)


def _seconds_per_megapixel(function: Filter, make: Any) -> float:
    run = partial(function, make())
    run()
    return timing.best_times([run], rounds=2)[0] / (SIDE**2 / 1e6)


def _colour(function: Filter) -> float:
    grey, colour = (_seconds_per_megapixel(function, partial(_salted, x)) for x in (False, True))
    return 3 * grey / colour


def _memory(function: Filter) -> float:
    return extra_megabytes(function, _salted(True))
