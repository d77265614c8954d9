"""How well the denoisers and deconvolvers do."""

import argparse
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gpufilt as gf
from benchmarks.cameras import Photograph
from benchmarks.peers import ndimage, signal, skimage
from benchmarks.restoration import (
    deconvolution,
    grey,
    middle,
    named_denoisers,
    psnr,
    real_noise,
    table,
)
from gpufilt.diagnosis.findings import KINDS

# The constants for impulses, stripes and white noise were chosen on the first set.
TUNING = (
    "astronaut",
    "brick",
    "camera",
    "grass",
    "hubble_deep_field",
    "moon",
    "page",
    "retina",
    "rocket",
    "text",
)
REPORTING = (
    "cell",
    "chelsea",
    "clock",
    "coffee",
    "coins",
    "gravel",
    "immunohistochemistry",
    "stereo_motorcycle",
)

_SIDE = 512


class Noise(NamedTuple):
    name: str
    add: Callable[..., Photograph]
    kinds: tuple[str, ...]
    target: float | None = None
    """The least margin over the baseline, in dB."""


class Trial(NamedTuple):
    """The PSNR of each method, and the diagnosis, for one noise on one photograph."""

    scores: dict[str, float]
    kinds: tuple[str, ...]

    def margin(self, method: str) -> float:
        return self.scores[method] - self.scores["baseline"]


def _mixed(image: Photograph, seed: int) -> Photograph:
    return gf.add_impulse_noise(gf.add_noise(image, scale=10, seed=seed), 0.1, seed=seed + 1000)


def _sinusoid(image: Photograph, seed: int) -> Photograph:
    """Any direction and phase, and a period from 3 to 30 pixels."""
    turn, phase, pitch = np.random.default_rng(seed).random(3).tolist()
    speed, angle = 10**pitch / 30, math.pi * turn
    frequency = speed * math.sin(angle), speed * math.cos(angle)
    return gf.add_periodic_noise(image, frequency, 25, 2 * math.pi * phase)


NOISES = (
    Noise("Gaussian, sigma 10", partial(gf.add_noise, scale=10), ("additive",), 1.5),
    Noise("Gaussian, sigma 25", partial(gf.add_noise, scale=25), ("additive",), 1),
    Noise(
        "Uniform, ±30", partial(gf.add_noise, distribution="uniform", scale=30), ("additive",), 1
    ),
    Noise("Multiplicative, 15%", partial(gf.multiply_noise, scale=0.15), ("signal-dependent",), 1),
    Noise("Salt and pepper, 10%", partial(gf.add_impulse_noise, amount=0.1), ("impulse",), 9),
    Noise("Salt and pepper, 50%", partial(gf.add_impulse_noise, amount=0.5), ("impulse",), 6),
    Noise("Gaussian 10, then 10% salt and pepper", _mixed, ("impulse", "additive"), 4),
    Noise("Sinusoid, amplitude 25", _sinusoid, ("periodic",), 8),
)
CLEAN = Noise("None", lambda image, seed: image, ())


def _baselines(image: Photograph) -> Iterator[Photograph]:
    for size in (3, 5, 7):
        yield ndimage.median_filter(image, size, axes=(0, 1))
        with np.errstate(all="ignore"):  # it divides by the variance of flat windows
            planes = [signal.wiener(plane, size) for plane in np.atleast_3d(image).T.astype(float)]
        yield np.nan_to_num(planes).T.reshape(image.shape)
    for sigma in (0.5, 0.8, 1.2, 2, 3):
        yield ndimage.gaussian_filter(image.astype(np.float32), sigma, axes=(0, 1))


def _by_scikit_image(method: str, image: Photograph) -> Photograph:
    """Blind, like ours: the strength comes from scikit-image's own estimate."""
    restoration, values = skimage.restoration, skimage.img_as_float32(image)
    options = {"channel_axis": -1 if image.ndim == 3 else None}
    if method == "wavelet":
        return 255 * restoration.denoise_wavelet(values, convert2ycbcr=image.ndim == 3, **options)
    sigma = float(restoration.estimate_sigma(values, average_sigmas=True, **options))
    if method == "total variation":
        return 255 * restoration.denoise_tv_chambolle(values, 0.7 * sigma, **options)
    return 255 * restoration.denoise_nl_means(values, 5, 6, 0.6 * sigma, sigma=sigma, **options)


PEERS = {
    method: partial(_by_scikit_image, method)
    for method in ("wavelet", "total variation", "non-local means")
}


def trial(clean: Photograph, noise: Noise, seed: int, with_peers: bool) -> Trial:
    noisy = noise.add(clean, seed=seed)
    scores = {"denoise": psnr(clean, gf.denoise(noisy))}
    if noise.kinds:
        scores["baseline"] = max(psnr(clean, result) for result in _baselines(noisy))
    if with_peers and noise.kinds in (("additive",), ("signal-dependent",)):
        scores |= {name: psnr(clean, method(noisy)) for name, method in PEERS.items()}
    return Trial(scores, gf.diagnose(noisy).kinds)


def photographs(folder: Path | None) -> dict[str, Photograph]:
    """The middle of each: scikit-image's, and a folder's other 8-bit grey and RGB images."""
    found = {name: getattr(skimage.data, name)() for name in REPORTING}
    found["stereo_motorcycle"] = found["stereo_motorcycle"][0]
    for path in sorted(folder.iterdir()) if folder else ():
        if gf.io.format_of_name(path) and path.stem not in (*TUNING, *found):
            image = gf.read_image(path)
            is_plain = image.pixels.dtype == np.uint8 and image.axes in ("YX", "YXS")
            if is_plain and image.colour in ("grey", "rgb") and not image.extras:
                found[path.stem] = image.pixels
    return {name: middle(image, _SIDE) for name, image in found.items()}


def _mean_margin(trials: Sequence[Trial], method: str = "denoise") -> str:
    if method not in trials[0].scores:
        return ""
    return f"{np.mean([item.margin(method) for item in trials]):+.1f}"


def report(images: dict[str, Photograph]) -> Iterator[str]:
    """The tables of margins and of diagnoses, as Markdown."""
    margins, confusion, untouched = [], [], []
    for noise in (CLEAN, *NOISES):
        own, turned, greys = [], [], []
        for seed, image in enumerate(images.values()):
            own.append(trial(image, noise, seed, with_peers=True))
            if image.ndim == 3:
                turned.append(trial(grey(image), noise, seed, with_peers=False))
            greys.append(turned[-1] if image.ndim == 3 else own[-1])
        every = own + turned
        counts = [sum(kind in item.kinds for item in every) for kind in KINDS]
        exact = sum(item.kinds == noise.kinds for item in every)
        silent = sum(not item.kinds for item in every)
        confusion.append([noise.name, silent, *counts, f"{exact} of {len(every)}"])
        if noise is CLEAN:
            untouched = [item.scores["denoise"] for item in every]
            continue
        baseline = np.mean([item.scores["baseline"] for item in own])
        worst = min(item.margin("denoise") for item in every)
        ours = f"**{_mean_margin(own)}**", _mean_margin(greys), f"{worst:+.1f}"
        peers = (_mean_margin(own, method) for method in PEERS)
        margins.append([noise.name, f"{baseline:.1f}", f"{noise.target:+g}", *ours, *peers])
    heading = ["Noise", "Baseline, dB", "Target", "`denoise`", "In grey", "Worst"]
    yield table([*heading, *map(str.capitalize, PEERS)], margins)
    changed = [score for score in untouched if score < math.inf] or [math.inf]
    yield (
        f"Of {len(untouched)} clean photographs, {untouched.count(math.inf)} come back unchanged; "
        f"the others at {np.mean(changed):.1f} dB on average, and {min(changed):.1f} at worst.\n"
    )
    yield table(["Noise added", "Nothing", *map(str.capitalize, KINDS), "Exactly right"], confusion)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quality", description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="more clean photographs")
    parser.add_argument("--pairs", type=Path, help="a folder of NAME_real and NAME_mean files")
    parser.add_argument("--blurs", type=Path, help="a .npz file of point spread functions")
    parser.add_argument("--only", choices=("real", "synthetic", "named", "blur"), help="one part")
    given = parser.parse_args(arguments)
    try:
        images = photographs(given.folder)
    except OSError as error:
        parser.error(str(error))
    print(f"Photographs: {', '.join(images)}\n", flush=True)
    listed = list(images.values())
    parts: dict[str, Callable[[], Iterable[str]]] = {
        "real": lambda: [real_noise(listed, given.pairs)],
        "synthetic": lambda: report(images),
        "named": lambda: [named_denoisers(listed)],
        "blur": lambda: [deconvolution(listed, given.blurs)],
    }
    for name in [given.only] if given.only else parts:
        for text in parts[name]():
            print(text, flush=True)


if __name__ == "__main__":
    main()
