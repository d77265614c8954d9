from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import gpufilt as gf
from benchmarks.cases import Filter, Limit, Peer, Race
from benchmarks.inputs import photograph
from benchmarks.memory import extra_megabytes
from benchmarks.peers import Library, cupy

_fft, _cupy_fft = Library("scipy.fft"), Library("cupyx.scipy.fft")
_PSF = np.eye(9) / 9


def rows() -> Iterator[Race | Limit]:
    lowpass, wiener = partial(gf.fft_lowpass, cutoff=0.1), partial(gf.wiener, psf=_PSF)
    for name, ours, gains, mode, target in [
        ("fft_lowpass wrap", lowpass, _butterworth, "wrap", 1.4),
        ("fft_lowpass reflect", lowpass, _butterworth, "reflect", 1.2),
        ("wiener wrap", wiener, _wiener, "wrap", 1.4),
        ("wiener oblique reflect", wiener, _wiener, "reflect", None),
    ]:
        yield _race(f"{name} float32", partial(photograph, "float32"), ours, gains, mode, target)
    colour = partial(photograph, "uint8", colour=True)
    yield _race("fft_lowpass reflect RGB uint8", colour, lowpass, _butterworth, "reflect", None)
    yield Limit("fft_lowpass memory, 200 images over 20", _memory_growth, "x", at_most=1.1)


def _race(name: str, make: Any, ours: Any, gains: Any, mode: str, target: float | None) -> Race:
    reference, tolerance = partial(_recipe, gains, mode), 1 if "uint8" in name else 1e-4
    bare = Peer("bare FFT and back", _on_cpu, tolerance, reference=reference)
    on_gpu = Peer("bare cuFFT and back", _on_gpu, tolerance, reference=_on_device(reference))
    return Race(name, make, partial(ours, mode=mode), [bare], target, [on_gpu])


def _on_cpu(image: Any) -> Any:
    options = {"axes": (0, 1), "workers": gf.get_num_threads()}
    spectrum = _fft.rfft2(image.astype(np.float32, copy=False), **options)
    return _fft.irfft2(spectrum, image.shape[:2], overwrite_x=True, **options)


def _on_gpu(image: Any) -> Any:
    spectrum = _cupy_fft.rfft2(image.astype(np.float32, copy=False), axes=(0, 1))
    return _cupy_fft.irfft2(spectrum, image.shape[:2], axes=(0, 1), overwrite_x=True)


def _on_device(reference: Filter) -> Filter:
    return lambda image: cupy.asarray(reference(image.get()))


def _recipe(gains: Any, mode: str, image: Any) -> Any:
    rows, columns = image.shape[:2]
    planes = np.moveaxis(np.atleast_3d(image), 2, 0).astype(np.float32)
    if mode == "reflect":
        planes = np.pad(planes, [(0, 0), (0, rows), (0, columns)], "symmetric")
    shape = planes.shape[1:]
    response = gains(shape)
    result = [_fft.irfft2(_fft.rfft2(plane) * response, shape)[:rows, :columns] for plane in planes]
    result = np.dstack(result).reshape(image.shape)
    return result.clip(0, 255) if image.dtype == np.uint8 else result


def _butterworth(shape: tuple[int, int]) -> Any:
    squared = np.fft.fftfreq(shape[0])[:, None] ** 2 + np.fft.rfftfreq(shape[1]) ** 2
    return (1 / (1 + (squared / 0.1**2) ** 2)).astype(np.float32)


def _wiener(shape: tuple[int, int]) -> Any:
    plane = np.zeros(shape, np.float32)
    plane[:9, :9] = _PSF
    blur = _fft.rfft2(np.roll(plane, (-4, -4), (0, 1)))
    return blur.conj() / (np.abs(blur) ** 2 + 0.01)


def _memory_growth() -> float:
    image, lowpass = photograph("uint8", 512), partial(gf.fft_lowpass, cutoff=0.1)
    many, few = (extra_megabytes(lowpass, np.stack([image] * count)) for count in (200, 20))
    return many / few
