"""How well `binarize` finds ink: the F-measure on scanned pages, as they are and made worse.

python -m benchmarks.documents FOLDER

The folder holds pairs NAME.png and NAME_gt.png, in which ink is 0.
"""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import gpufilt as gf

Page = tuple[Any, Any]
"""Grey levels from 0 to 255, and where the ink is."""

_WINDOWS = (15, 25, 51, 101)


def f_measure(found: Any, ink: Any) -> float:
    return float(200 * (found & ink).sum() / (found.sum() + ink.sum()))


def read_pages(folder: Path) -> list[Page]:
    truths = sorted(folder.glob("*_gt.png"))
    pairs = [(path.with_name(path.name.replace("_gt", "")), path) for path in truths]
    greys = [[gf.to_grey(gf.read_image(path).pixels) for path in pair] for pair in pairs]
    return [(scan.astype(np.float32), truth == 0) for scan, truth in greys]


def _field(shape: tuple[int, ...], sigma: Any, seed: int) -> Any:
    """Smooth noise of standard deviation 1."""
    noise = gf.gaussian(np.random.default_rng(seed).standard_normal(shape, np.float32), sigma)
    inner = noise[len(noise) // 4 : -len(noise) // 4, noise.shape[1] // 4 : -noise.shape[1] // 4]
    return (noise / inner.std()).clip(-3, 3)


def _paper(scan: Any) -> Any:
    return np.maximum(gf.gaussian(gf.closing(scan, 25), 3), 1)


def _zoomed(factor: float) -> Callable[[Any, Any], Page]:
    def zoom(image: Any) -> Any:
        sharp = gf.gaussian(image, 0.6) if factor < 1 else image
        return ndimage.zoom(sharp, factor, order=1, mode="nearest", grid_mode=True)

    return lambda scan, ink: (zoom(scan), zoom(ink.astype(np.float32)) > 0.5)


def _show_through(scan: Any, ink: Any) -> Page:
    """The page's own ink, mirrored and blurred, at half its strength."""
    back = gf.gaussian(np.roll((1 - scan / _paper(scan)) * ink, 17, axis=0)[:, ::-1], 1.5)
    return scan * (1 - 0.55 * back), ink


def _faded(scan: Any, ink: Any) -> Page:
    """In patches, the ink keeps a third of its strength; the paper keeps its grain."""
    kept = np.clip(0.7 + 0.35 * _field(scan.shape, 25, 1), 0.33, 1)
    return scan + (_paper(scan) - scan) * (1 - kept) * gf.gaussian(gf.maximum(ink, 5) / 1, 1), ink


def _with_margins(scan: Any, ink: Any) -> Page:
    margins = ((70, 30), (150, 60))
    wide, outside = np.pad(scan, margins, "edge"), np.pad(ink & False, margins, constant_values=1)
    share = gf.gaussian(outside / 1, 1.5)
    table = 25 + 5 * _field(wide.shape, 1, 2) + 6 * _field(wide.shape, 12, 3)
    return wide + share * (table - wide), np.pad(ink, margins)


def _textured(scan: Any, ink: Any) -> Page:
    fibres = _field(scan.shape, (0.7, 3), 4) + _field(scan.shape, 1.5, 5)
    return scan * (1 + 0.05 * fibres), ink


def _stained(scan: Any, ink: Any) -> Page:
    blots = _field(scan.shape, 22, 6) + 0.15 * _field(scan.shape, 4, 7)
    return scan * (1 - 0.4 * np.clip(3 * (blots - 0.7), 0, 1)), ink


def _with_heading(scan: Any, ink: Any) -> Page:
    """A piece of the page, five times as large, goes on top."""
    top, left = (int(np.median(at)) for at in np.nonzero(ink))
    piece = np.s_[max(top - 30, 0) : top + 30, left : left + scan.shape[1] // 5]
    large = _zoomed(5)(scan[piece], ink[piece])
    letters = np.pad(large[1][10:-10, 10:-10], 10)
    sharp = np.where(letters, np.median(large[0][large[1]]), np.median(large[0][~large[1]]))
    parts = (gf.gaussian(sharp, 1) + 2 * _field(sharp.shape, 0.7, 8), scan), (letters, ink)
    tall, wanted = (np.vstack([x, y[:, : x.shape[1]]]) for x, y in parts)
    return tall, wanted


CHANGES: dict[str, Callable[[Any, Any], Page]] = {
    "As scanned": lambda scan, ink: (scan, ink),
    "Half the size": _zoomed(0.5),
    "Twice the size": _zoomed(2),
    "Three times the size": _zoomed(3),
    "Show-through": _show_through,
    "Faded in patches": _faded,
    "A quarter of the contrast": lambda scan, ink: (170 + scan / 4, ink),
    "Dark margins": _with_margins,
    "Textured paper": _textured,
    "Stains": _stained,
    "Noise of 12 levels": lambda scan, ink: (scan + 12 * _field(scan.shape, 0, 9), ink),
    "A large heading": _with_heading,
}


def changed(name: str, page: Page) -> Page:
    scan, ink = CHANGES[name](*page)
    return np.rint(scan).clip(0, 255).astype(np.uint8), ink


def _mean_score(method: Callable[[Any], Any], pages: list[Page]) -> float:
    return float(np.mean([f_measure(method(scan) == 0, ink) for scan, ink in pages]))


def _black_hat(scan: Any, size: int) -> Any:
    return gf.negative(gf.threshold(gf.black_hat(scan, size), "otsu"))


def table(pages: list[Page]) -> Iterator[str]:
    """Each rival gets its best window for each row."""
    yield "| Pages | `binarize` | `sauvola` | `black_hat`, Otsu |\n|---|---|---|---|"
    for name in CHANGES:
        own = [changed(name, page) for page in pages]
        rivals = [
            max(_mean_score(lambda x, f=rival, n=size: f(x, n), own) for size in _WINDOWS)
            for rival in (gf.sauvola, _black_hat)
        ]
        scores = (f"{score:.1f}" for score in (_mean_score(gf.binarize, own), *rivals))
        yield f"| {name} | {' | '.join(scores)} |"


if __name__ == "__main__":
    if len(sys.argv) != 2 or not (found := read_pages(Path(sys.argv[1]))):
        sys.exit(__doc__)
    print(*table(found), sep="\n")
