"""Tables of quality on real and simulated noise, for the named denoisers, and for deconvolution."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np

import gpufilt as gf
from benchmarks.blurs import best_laplacian_wiener, blurred_crop
from benchmarks.cameras import CAMERAS, Photograph
from benchmarks.peers import cv2, skimage

Pair: TypeAlias = tuple[Photograph, Photograph]
"""A noisy image and its truth."""

_CROP = 256
_SCENES = 4


def psnr(clean: Photograph, result: Photograph) -> float:
    error = np.mean((np.clip(np.rint(result.astype(float)), 0, 255) - clean) ** 2)
    return 10 * math.log10(255**2 / error) if error else math.inf


def grey(image: Photograph) -> Photograph:
    return image if image.ndim == 2 else np.rint(image @ (0.299, 0.587, 0.114)).astype(np.uint8)


def middle(image: Photograph, side: int) -> Photograph:
    top, left = (max(length - side, 0) // 2 for length in image.shape[:2])
    return image[top : top + side, left : left + side].copy()


def table(heading: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [heading, ["---", *["---:"] * (len(heading) - 1)], *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines) + "\n"


def _mean(pairs: Iterable[Pair], method: Callable[[Photograph], Photograph]) -> float:
    return float(np.mean([psnr(clean, method(image)) for image, clean in pairs]))


def pairs_in(folder: Path) -> dict[str, list[Pair]]:
    """By subfolder: each file NAME_real with its NAME_mean."""
    found: dict[str, list[Pair]] = {}
    for path in sorted(folder.rglob("*_real.*")):
        truth = path.with_stem(path.stem.removesuffix("real") + "mean")
        pair = gf.read_image(path).pixels, gf.read_image(truth).pixels
        found.setdefault(path.parent.name, []).append(pair)
    return found


def real_noise(images: Sequence[Photograph], folder: Path | None) -> str:
    scenes = [image for image in images if image.ndim == 3][:_SCENES]
    sets = pairs_in(folder) if folder else {}
    sets |= {f"Simulated: {x.name}": [x.pair(scene) for scene in scenes] for x in CAMERAS}
    methods = np.asarray, gf.denoise, partial(gf.denoise, effort="fast")
    rows = [
        [name, len(pairs), *(f"{_mean(pairs, method):.2f}" for method in methods)]
        for name, pairs in sets.items()
    ]
    return table(["Set", "Images", "Noisy", "`denoise`", '`effort="fast"`'], rows)


def _rivals(sigma: float) -> Iterator[tuple[str, Callable[[Photograph], Photograph]]]:
    for patch, reach in ((3, 6), (5, 6), (7, 10)):
        for h in (0.4, 0.55, 0.7, 0.85):
            options = {"patch_size": patch, "patch_distance": reach, "h": h * sigma, "sigma": sigma}
            means = partial(skimage.restoration.denoise_nl_means, preserve_range=True, **options)
            yield "scikit-image", means
            settings = {"h": (h + 0.45) * sigma, "templateWindowSize": patch}
            yield (
                "OpenCV",
                partial(cv2.fastNlMeansDenoising, searchWindowSize=2 * reach + 1, **settings),
            )


def named_denoisers(images: Sequence[Photograph]) -> str:
    """Grey crops with white noise. All but ``denoise`` are told its level."""
    rows = []
    for sigma in (10, 25):
        crops = [middle(grey(image), _CROP) for image in images]
        pairs = [(gf.add_noise(x, scale=sigma, seed=seed), x) for seed, x in enumerate(crops)]
        ours = (
            gf.denoise,
            partial(gf.bm3d, noise_sigma=sigma),
            partial(gf.nl_means, noise_sigma=sigma),
            partial(gf.tv_denoise, weight=0.6 * sigma),
            partial(gf.bilateral, sigma_spatial=1.5, sigma_range=2.5 * sigma),
        )
        best: dict[str, float] = {}
        for name, method in _rivals(sigma):
            best[name] = max(best.get(name, 0), _mean(pairs, method))
        scores = [*(_mean(pairs, method) for method in ours), *best.values()]
        rows.append([sigma, *(f"{score:.2f}" for score in scores)])
    names = [f"`{name}`" for name in ("denoise", "bm3d", "nl_means", "tv_denoise", "bilateral")]
    return table(["Sigma", *names, *(f"{name}'s non-local means" for name in best)], rows)


def deconvolution(images: Sequence[Photograph], blurs: Path | None) -> str:
    """Each grey crop has one of the blurs in turn."""
    psfs = list(np.load(blurs).values()) if blurs else [gf.transfer.airy(2.5).psf]
    methods = (
        lambda image, psf: image,
        gf.deconvolve,
        partial(gf.deconvolve, effort="fast"),
        partial(gf.wiener, k="auto"),
        partial(gf.wiener, refine=5),
    )
    rows = []
    for share in (0.01, 0.03):
        scores = []
        for number, scene in enumerate(images):
            psf = psfs[number % len(psfs)]
            clean, image = blurred_crop(middle(grey(scene), _CROP).astype(float), psf, 255 * share)
            results = [best_laplacian_wiener(image, psf, clean), *(x(image, psf) for x in methods)]
            scores.append([psnr(clean, result) for result in results])
        rows.append([f"{share:.0%}", *(f"{score:.2f}" for score in np.mean(scores, axis=0))])
    names = "`deconvolve`", '`effort="fast"`', '`wiener(k="auto")`', "`wiener(refine=5)`"
    return table(["Noise", "Yardstick", "Blurred", *names], rows)
