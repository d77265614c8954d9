"""Draw the manual's pictures with gpufilt, from scikit-image's bundled photographs."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from skimage import data

import gpufilt as gf
from tools import recipes

FOLDER = Path(__file__).parents[1] / "docs" / "pictures"

_CAPTION = 24
_GAP = 4

Panels = list[tuple[str, np.ndarray]]


def sheets() -> Iterator[tuple[str, Panels]]:
    camera, astronaut = data.camera(), data.astronaut()

    noisy = gf.add_impulse_noise(gf.add_noise(astronaut, scale=12, seed=1), 0.1, seed=2)
    yield "before-and-after", _compared("noisy", noisy, np.s_[20:260, 60:460], "denoise")

    man = np.s_[70:270, 140:340]
    noisy = gf.add_impulse_noise(camera, 0.3, seed=1)
    steps = "median:size=5", "adaptive-median", "remove-impulses"
    yield "impulses", _compared("30% salt and pepper", noisy, man, *steps)

    noisy = gf.add_impulse_noise(data.rocket()[..., 2], 0.01, seed=1)
    steps = "median:size=5", "min-median:size=5", "multistage-median:size=5"
    yield "lines", _compared("thin lines, 1% impulses", noisy, np.s_[130:330, 0:200], *steps)

    noisy = gf.add_noise(camera, scale=20, seed=1)
    steps = "gaussian:sigma=1.2", "adaptive-mmse:size=5", "bm3d"
    yield "grain", _compared("Gaussian noise, sigma 20", noisy, man, *steps)

    steps = "rescale:percentiles=0.5x99.5", "equalize", "clahe:tiles=4x4,clip_limit=5"
    yield "contrast", _compared("flat", data.moon()[:400:2, :400:2], np.s_[:], *steps)

    psf = "motion(length:11;angle:20)"
    blurred = gf.add_noise(gf.degrade(camera, psf), scale=1, seed=1)
    steps = (
        "unsharp-mask:sigma=3",
        f"inverse-filter:psf={psf},epsilon=0.05",
        f"deconvolve:psf={psf}",
    )
    panels = _compared("motion blur", blurred, man, *steps)
    yield "blur", [(caption.partition(":")[0], image) for caption, image in panels]

    yield from recipes.sheets()


def _compared(caption: str, image: np.ndarray, crop: object, *steps: str) -> Panels:
    results = [(step, gf.Pipeline.parse(step)(image)[crop]) for step in steps]
    return [(caption, image[crop]), *results]


def draw(panels: Panels) -> Image.Image:
    rows, columns = panels[0][1].shape[:2]
    size = (len(panels) * (columns + _GAP) - _GAP, rows + _CAPTION)
    sheet = Image.new("RGB" if any(image.ndim == 3 for _, image in panels) else "L", size, "white")
    for index, (caption, image) in enumerate(panels):
        left = index * (columns + _GAP)
        ImageDraw.Draw(sheet).text((left + 2, 4), caption, "black", ImageFont.load_default(13))
        sheet.paste(Image.fromarray(image), (left, _CAPTION))
    return sheet


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, panels in sheets():
        draw(panels).save(FOLDER / f"{name}.png", optimize=True)
