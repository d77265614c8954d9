"""Put noise on real photographs, filter the folder on the command line, and show the result."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from skimage import data

import gpufilt as gf

PHOTOGRAPHS = {"astronaut": (30, 100), "camera": (60, 150), "coffee": (40, 170)}
"""Each with the corner of the part that the picture shows."""
STEP = "generalized-max-median:size=5,r=2"
SIDE, CAPTION = 256, 28


def main(folder: Path) -> None:
    noisy, clean = folder / "noisy", folder / "clean"
    noisy.mkdir(parents=True, exist_ok=True)
    for seed, name in enumerate(PHOTOGRAPHS):
        spoiled = gf.add_impulse_noise(getattr(data, name)(), 0.04, salt=0.2, seed=seed)
        gf.write_image(noisy / f"{name}.png", spoiled)

    command = ["gpufilt", "run", str(noisy), "-o", str(clean), "-f", STEP, "--overwrite"]
    print("$", *command, flush=True)
    subprocess.run([sys.executable, "-m", *command], check=True)

    picture = folder / "before-and-after.png"
    rows = [row_of(noisy, "Before: 4% impulse noise"), row_of(clean, f"After: {STEP}")]
    gf.write_image(picture, np.vstack(rows))
    print(f"The before-and-after picture is {picture}")


def row_of(folder: Path, caption: str) -> np.ndarray:
    row = Image.new("RGB", (SIDE * len(PHOTOGRAPHS), CAPTION + SIDE), "white")
    ImageDraw.Draw(row).text((6, 5), caption, "black", ImageFont.load_default(16))
    for index, (name, (top, left)) in enumerate(PHOTOGRAPHS.items()):
        pixels = gf.read_image(folder / f"{name}.png").pixels
        row.paste(Image.fromarray(pixels[top:, left:][:SIDE, :SIDE]), (index * SIDE, CAPTION))
    return np.asarray(row)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "demo-output"))
