"""Give photographs a camera's noise, clean the folder on the command line, and show the result."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from skimage import data

import gpufilt as gf

PHOTOGRAPHS = {"astronaut": (30, 100), "camera": (60, 150), "coffee": (40, 170)}
"""Each with the corner of the part that the picture shows."""
STEP = "denoise"
ELECTRONS = 120  # in a white pixel
SIDE, CAPTION = 256, 28


def main(folder: Path) -> None:
    noisy, clean = folder / "noisy", folder / "clean"
    noisy.mkdir(parents=True, exist_ok=True)
    for seed, name in enumerate(PHOTOGRAPHS):
        spoiled = in_dim_light(getattr(data, name)(), seed)
        gf.write_image(noisy / f"{name}.png", spoiled)

    command = ["gpufilt", "run", str(noisy), "-o", str(clean), "-f", STEP, "--overwrite"]
    print("$", *command, flush=True)
    subprocess.run([sys.executable, "-m", *command], check=True)

    picture = folder / "before-and-after.png"
    rows = [
        row_of(noisy, "Before: a simulated camera in dim light"),
        row_of(clean, f"After: {STEP}"),
    ]
    gf.write_image(picture, np.vstack(rows))
    print(f"The before-and-after picture is {picture}")


def in_dim_light(scene: np.ndarray, seed: int) -> np.ndarray:
    """Shot and read noise on a colour sensor, demosaicking, a tone curve and JPEG."""
    rng, light = np.random.default_rng(seed), ELECTRONS * (scene / 255) ** 2.2
    raw = rng.normal(rng.poisson(light), 1)
    if raw.ndim == 3:
        # Each pixel sees one colour. Red and blue are interpolated as differences from green.
        sites = (np.indices(raw.shape[:2]) % 2).sum(axis=0)[..., None] == np.arange(3)
        cross, tent = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]), np.outer([1, 2, 1], [1, 2, 1])
        green = gf.convolve((raw * sites)[..., 1:2], cross / 4, mode="mirror")
        raw = green + gf.convolve((raw - green) * sites, tent / 4, mode="mirror")
    toned = np.rint(255 * (raw / ELECTRONS).clip(0, 1) ** (1 / 2.2)).astype(np.uint8)
    file = io.BytesIO()
    Image.fromarray(toned).save(file, "JPEG", quality=92)
    return np.array(Image.open(file))


def row_of(folder: Path, caption: str) -> np.ndarray:
    row = Image.new("RGB", (SIDE * len(PHOTOGRAPHS), CAPTION + SIDE), "white")
    ImageDraw.Draw(row).text((6, 5), caption, "black", ImageFont.load_default(16))
    for index, (name, (top, left)) in enumerate(PHOTOGRAPHS.items()):
        pixels = gf.read_image(folder / f"{name}.png").pixels
        row.paste(Image.fromarray(pixels[top:, left:][:SIDE, :SIDE]), (index * SIDE, CAPTION))
    return np.asarray(row)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "demo-output"))
