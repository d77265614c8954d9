from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import gpufilt as gf
from benchmarks.cases import Filter, Peer, Race
from benchmarks.inputs import photograph
from benchmarks.peers import Library, cucim, cupy, cv2, skimage

_stats = Library("scipy.stats")


def rows() -> Iterator[Race]:
    for dtype, scale, colour in [
        ("float32", 0.04, False),
        ("uint8", 10, False),
        ("uint8", 10, True),
    ]:
        ours = partial(gf.add_noise, scale=scale, seed=1)
        checked = partial(_checked_gaussian, ours, scale)
        yield Race(
            f"add_noise gaussian {'RGB ' * colour}{dtype}",
            partial(photograph, dtype, colour=colour),
            ours,
            [Peer("NumPy", partial(_generator_and_add, np, scale), reference=checked)],
            None,
            [Peer("CuPy", partial(_generator_and_add, cupy, scale), reference=checked)],
        )
    for name, peers, gpu_peers in [
        (
            "psnr",
            [_measure("OpenCV", lambda *pair: cv2.PSNR(*pair))],
            [_measure("cuCIM", lambda *pair: cucim.metrics.peak_signal_noise_ratio(*pair))],
        ),
        (
            "ssim",
            [_measure("scikit-image", lambda *pair: skimage.metrics.structural_similarity(*pair))],
            [_measure("cuCIM", lambda *pair: cucim.metrics.structural_similarity(*pair))],
        ),
    ]:
        ours = partial(_against_shifted, getattr(gf, name))
        target = 1 if name == "psnr" else None
        yield Race(f"{name} uint8", partial(photograph, "uint8"), ours, peers, target, gpu_peers)


def _generator_and_add(xp: Any, scale: float, image: Any) -> Any:
    noise = xp.random.default_rng(1).standard_normal(image.shape, np.float32)
    noise *= scale
    noise += image
    return noise if image.dtype.kind == "f" else xp.rint(noise).clip(0, 255).astype(image.dtype)


def _checked_gaussian(ours: Filter, scale: float, image: Any) -> Any:
    """Two generators never agree, so our result stands once it is found to be Gaussian."""
    result = ours(image)
    before, after = (gf.to_device(array, "cpu").astype(np.float32) for array in (image, result))
    noise = (after - before)[(before > 5 * scale) & (before < 20 * scale)] / scale
    moments = [noise.mean(), noise.std(), _stats.skew(noise), _stats.kurtosis(noise)]
    np.testing.assert_allclose(moments, [0, 1, 0, 0], atol=0.02)
    return result


def _measure(name: str, function: Any) -> Peer:
    return Peer(name, partial(_against_shifted, function), 1e-4)


def _against_shifted(function: Any, image: Any) -> Any:
    result = function(image[1:], image[:-1])
    return np.asarray(result) if isinstance(image, np.ndarray) else result
