"""Plot the median's throughput against the window's size, beside the peers."""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, StrMethodFormatter

import gpufilt as gf
from benchmarks import libvips, racing, timing
from benchmarks.cases import Peer
from benchmarks.inputs import DTYPES, SIDE, photograph
from benchmarks.peers import ndimage
from benchmarks.rows.ranks import diplib_median, opencv_median

_SIZES = (3, 5, 7, 9, 11, 13, 15, 17, 19, 23, 31, 45, 65, 101)
_SLOW_PEER_SIZES = (3, 5, 7, 15, 31)
_COLOURS = {
    "gpufilt": "#c0392b",
    "OpenCV": "#1f77b4",
    "DIPlib": "#2e8b57",
    "libvips": "#b8860b",
    "SciPy": "#7f7f7f",
}

Curves = dict[str, dict[int, float]]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.median_plot", description=__doc__)
    parser.add_argument("picture", type=Path, help="the file to write, such as median.png")
    picture = parser.parse_args(arguments).picture
    if not picture.parent.is_dir():
        parser.error(f"there is no folder {picture.parent}")
    figure = Figure(figsize=(11, 4), dpi=110, layout="constrained")
    panels = figure.subplots(1, len(DTYPES), sharey=True)
    for panel, dtype in zip(panels, DTYPES, strict=True):
        curves = _measure(dtype)
        print(
            dtype, *(f"{size}: {speed:.0f}" for size, speed in curves["gpufilt"].items()), sep=", "
        )
        _draw(panel, dtype, curves)
    panels[0].set_ylabel("Mpixel/s")
    panels[-1].legend(frameon=False)
    figure.suptitle(f"Median of a {SIDE}x{SIDE} photograph on {gf.get_num_threads()} CPU threads")
    figure.savefig(picture)


def _peers(size: int, dtype: str) -> list[Peer]:
    def by_scipy(image: Any) -> Any:
        return ndimage.median_filter(image, size, mode="nearest")

    peers = []
    if dtype == "uint8" or size <= 5:
        peers.append(opencv_median(size)._replace(crop=1024 if size > 5 else None))
    if size in _SLOW_PEER_SIZES:
        vips = libvips.rank(size, size * size // 2)._replace(crop=256)
        peers += [diplib_median(size), vips, Peer("SciPy", by_scipy, crop=768 // size)]
    return peers


def _measure(dtype: str) -> Curves:
    """All sizes take turns, so that a busy spell puts no dent in a curve."""
    image = photograph(dtype)
    points, runs = [], []
    for size in _SIZES:
        ours = partial(gf.median, size=size)
        ours(image[:64])
        points.append(("gpufilt", size, image.size))
        runs.append(partial(ours, image))
        for peer in _peers(size, dtype):
            crop = racing.corner(image, peer.crop and max(peer.crop, 8 * size))
            if not np.array_equal(peer.run(crop), ours(crop)):
                raise AssertionError(f"median {size} {dtype}: our result is not {peer.name}'s")
            points.append((peer.name, size, crop.size))
            runs.append(partial(peer.run, crop))
    curves: Curves = {name: {} for name in _COLOURS}
    for (name, size, pixels), seconds in zip(points, timing.best_times(runs), strict=True):
        curves[name][size] = pixels / seconds / 1e6
    return curves


def _draw(panel: Any, dtype: str, curves: Curves) -> None:
    for name, speeds in curves.items():
        panel.loglog(list(speeds), list(speeds.values()), ".-", color=_COLOURS[name], label=name)
    panel.set(title=dtype, xlabel="Window size", xticks=(*_SLOW_PEER_SIZES, _SIZES[-1]))
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_formatter(StrMethodFormatter("{x:,g}"))
        axis.set_minor_locator(NullLocator())
    panel.grid(alpha=0.25)


if __name__ == "__main__":
    main()
