"""Whether ``--memory`` holds: ``python -m benchmarks.bounds [--side N] [WORD...]``, on Linux.

Each row filters a folder of large files, behind a tiny one, in a process of its own. The rise of
its resident size is held against ``--memory``, or against the figure in the run's warning.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gpufilt as gf
from benchmarks.inputs import photograph

_SIDE = 6480  # ten times the pixels of the other benchmarks
_SLICES = 40
_BLUR = "gaussian_blur(sigma:1.5)"


class Row(NamedTuple):
    name: str
    """Of the files, which says their format."""
    pixels: str
    """A dtype, and perhaps rgb, alpha, holes or volume."""
    steps: str
    memory: int = 200
    """In MB."""
    files: int = 1
    options: dict[str, Any] | None = None

    def __str__(self) -> str:
        options = "".join(f" --{key} {value}" for key, value in (self.options or {}).items())
        return f"{self.files} x {self.pixels} {self.name}: {self.steps}{options}"


ROWS = [
    Row("png", "uint8", "median", files=4),
    Row("png", "uint16", "median", 500, 2),
    Row("png", "uint8 alpha", "gaussian:2"),
    Row("png", "uint8", "laplacian"),
    Row("jpg", "uint8 rgb", "median", 600, 3),
    *(Row(name, "uint8", "median") for name in ("bmp", "pgm", "gif", "webp", "jp2", "jxl", "avif")),
    Row("dcm", "uint16 volume", "median"),
    Row("exr", "float32", "median"),
    *(Row(x, "uint16", "median", 40) for x in ("tif", "npy", "fits", "mrc", "nii.gz", "zarr")),
    Row("fz", "uint16", "median"),
    Row("tif", "uint16", "median", 40, options={"format": "zarr"}),
    Row("tif", "uint8", "median", 100, options={"format": "png"}),
    Row("tif", "float32 holes", "mean:5 sharpen", 40),
    Row("tif", "uint8 alpha", "gaussian:2", 40),
    *(
        Row("tif", "uint16", steps, 40)
        for steps in (
            "median:51",
            "max-median:9 adaptive-median",
            "gaussian:20 unsharp-mask gradient-magnitude",
            "top-hat:51",
            "add-noise:scale=100,seed=1 gamma:0.5",
            "equalize rescale:percentiles=[1,99]",
            "bilateral:1,sigma_range=999",
            "remove-impulses remove-outliers:noise_sigma=99",
            "sauvola ridges:[1,2]",
            "dct-denoise:500",
            "nl-means:500,patch=3,search=5",
        )
    ),
    *(
        Row("tif", "uint16", steps)
        for steps in (
            "clahe",
            "fft-lowpass:0.1",
            "fft-lowpass:0.1,mode=constant",
            f"wiener:{_BLUR}",
            f"richardson-lucy:{_BLUR},iterations=2",
            f"deconvolve:{_BLUR},effort=fast",
            "tv-denoise:100,tolerance=0.1",
            "remove-grain:500,effort=fast",
            "denoise:effort=fast",
            "threshold:otsu fill-holes remove-small-objects:20 label",
            "threshold:otsu distance-transform",
            "subtract-background canny",
            "binarize",
        )
    ),
    Row("tif", "uint8 rgb", "median:space=lab,channels=[0] to-grey", 40),
    Row("tif", "uint8", "fft-lowpass:0.1", 800, 3),
    Row("tif", "uint16 volume", "median:3x3x3 gaussian:1,spatial_dims=3", 40),
    Row("tif", "uint16 volume", "median:7x7x7", 60),
    Row("tif", "uint16 volume", "project:median", 40),
    Row("tif", "uint16 volume", "fft-lowpass:0.1", 60),
    Row("tif", "uint16 volume", "fft-lowpass:0.1,spatial_dims=3"),
    Row("png", "uint16 volume", "median:3x3x3", 40, options={"stack": True}),
]

# Small files load the libraries and kernels. Then Linux is told to forget the peak.
_MEASURE = """
import json, pathlib, re, sys
import gpufilt as gf

def status(name):
    text = pathlib.Path("/proc/self/status").read_text()
    return 1024 * int(re.search(name + r":\\s*(\\d+)", text)[1])

def run(folder):
    said = []
    note = lambda outcome, _: said.extend([outcome.error or "", *outcome.warnings])
    summary = gf.process_files(folder, folder + "-out", steps, progress=note, **options)
    assert summary.ok, said
    return [int(figure) for figure in re.findall(r"takes up to (\\d+)MB", " ".join(said))]

small, large, steps, options = json.loads(sys.argv[1])
run(small)
gf.free_memory()
pathlib.Path("/proc/self/clear_refs").write_text("5")
before = status("VmRSS")
stated = run(large)
print(json.dumps([(status("VmHWM") - before) / 1e6, max(stated, default=0)]))
"""


def _pixels(kind: str, side: int) -> Any:
    dtype, *traits = kind.split()
    if "volume" in traits:
        side = max(round(side / _SLICES**0.5), 16)
    patch = photograph(dtype, 512)
    pixels = np.tile(patch, (-(-side // 512),) * 2)[:side, :side]
    if "volume" in traits:
        return np.stack([np.roll(pixels, shift, 1) for shift in range(_SLICES)])
    if "rgb" in traits or "alpha" in traits:
        return np.stack([pixels, pixels[::-1], pixels.T][: 3 if "rgb" in traits else 2], -1)
    return np.where(pixels < np.median(patch) / 2, np.nan, pixels) if "holes" in traits else pixels


def _write(path: Path, pixels: Any, row: Row) -> None:
    path.parent.mkdir(exist_ok=True)
    if (row.options or {}).get("stack"):
        for number, page in enumerate(pixels):
            gf.write_image(path.with_name(f"{number}.{row.name}"), page)
    elif row.name == "fz":
        from astropy.io import fits

        fits.CompImageHDU(pixels).writeto(path)
    elif "holes" in row.pixels:
        import tifffile

        tifffile.imwrite(path, pixels, extratags=[(42113, "s", 0, "nan")])
    else:
        gf.write_image(path, pixels)


def measure(row: Row, side: int) -> tuple[float, int]:
    """The peak in MB, and the figure that the run warned of, or 0."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        small, large = Path(folder, "small"), Path(folder, "large")
        _write(small / f"a.{row.name}", _pixels(row.pixels, 600), row)
        if row.files > 1:
            _write(large / f"a.{row.name}", _pixels(row.pixels, 8), row)
        for number in range(row.files):  # of unlike sizes, so that nothing cached serves twice
            _write(large / f"b{number}.{row.name}", _pixels(row.pixels, side - 80 * number), row)
        options = {"device": "cpu", "memory": f"{row.memory}M", **(row.options or {})}
        job = json.dumps([str(small), str(large), row.steps.split(), options])
        peak, stated = json.loads(subprocess.check_output([sys.executable, "-c", _MEASURE, job]))
        return peak, stated


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the rows that hold one of these")
    parser.add_argument("--side", type=int, default=_SIDE)
    arguments, misses = parser.parse_args(), 0
    print("| Files and steps | `--memory` | Warned of | Peak, MB |\n|---|---|---|---|")
    for row in ROWS:
        if any(word in str(row) for word in arguments.words or [""]):
            peak, stated = measure(row, arguments.side)
            misses += (is_over := peak > max(stated, row.memory))
            figures = f"{row.memory} | {stated or ''} | {peak:.0f}{' OVER' * is_over}"
            print(f"| {row} | {figures} |", flush=True)
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())
