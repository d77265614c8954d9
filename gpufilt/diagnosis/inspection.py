"""The sheet of ``gpufilt inspect``: the picture, its histogram and its spectrum."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from gpufilt.backends.primitives.frequency import real_fft
from gpufilt.diagnosis.drawing import ACCENT, Display, overview, sheet
from gpufilt.diagnosis.findings import Diagnosis
from gpufilt.diagnosis.pages import Page
from gpufilt.filters.denoising.periodic import Sinusoid
from gpufilt.filters.denoising.shared import centred
from gpufilt.filters.denoising.sinusoids import Host, taper

_BINS = 256
_SPECTRUM_SIDE = 400
_LINE_COLOURS = {"grey": "black", "L": "black", "yellow": "goldenrod"}
_LINE_COLOURS |= {name: name for name in ("red", "green", "blue", "cyan", "magenta", "black")}
_MOST_OTHER_PEAKS = 12


def draw_inspection(
    path: Path, title: str, page: Page, diagnosis: Diagnosis, peaks: tuple[Sinusoid, ...]
) -> None:
    """``peaks`` are all of the spectrum's; those that the diagnosis counts as noise stand out."""
    lines = str(diagnosis).splitlines()
    heading = 0.95 + 0.2 * len(lines)
    height = heading + 4.3
    with sheet(path, 14, height) as figure:
        figure.text(0.015, 1 - 0.15 / height, title, size=13, weight="bold", va="top")
        figure.text(0.015, 1 - 0.47 / height, "\n".join(lines), size=11, va="top")
        picture, histogram, spectrum = (
            figure.add_axes((left, 0.6 / height, width, 3.7 / height))
            for left, width in ((0.015, 0.26), (0.345, 0.265), (0.67, 0.29))
        )
        small = overview(page.pixels)
        Display.suiting(small, page.series.levels).draw(picture, small, page.series.colour)
        picture.set_title(page.describe_format()[0], size=10)
        _draw_histogram(histogram, page)
        _draw_spectrum(spectrum, page.pixels)
        shape = page.pixels.shape[0], page.pixels.shape[1]
        noise = diagnosis.periodic
        others = [peak for peak in peaks if not any(peak.is_near(wave, shape) for wave in noise)]
        _mark(spectrum, others[:_MOST_OTHER_PEAKS], "other peak", "deepskyblue")
        _mark(spectrum, list(noise), "periodic noise", ACCENT)


def _draw_histogram(axes: Any, page: Page) -> None:
    axes.set(xlabel="value", ylabel="samples")
    axes.set_title("Histogram", size=10)
    pixels = page.pixels.astype(np.uint8) if page.pixels.dtype == bool else page.pixels
    finite = np.isfinite(pixels)
    if not finite.any():
        return
    low, high = float(pixels[finite].min()), float(pixels[finite].max())
    if pixels.dtype.kind == "f":
        width = high / _BINS - low / _BINS or 1
    else:  # whole levels to a bin, or the counts would form a comb
        width = math.ceil((high - low + 1) / _BINS)
    edges = low - (pixels.dtype.kind != "f") / 2 + width * np.arange(_BINS + 1.0)
    edges = edges[: np.searchsorted(edges[:-1], high, "right") + 1]
    edges[-1] = max(edges[-1], high)
    for index, name in enumerate(page.channel_names):
        counts, _ = np.histogram(pixels[..., index][finite[..., index]], edges)
        axes.stairs(counts, edges, color=_LINE_COLOURS.get(name), label=name)
    axes.set_yscale("log")  # impulses tower over all else
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.yaxis.set_minor_formatter("")
    axes.set_ylim(bottom=0.7)
    axes.locator_params("x", nbins=6)
    if 1 < pixels.shape[2] <= 8:
        axes.legend(loc="lower center", ncols=4, fontsize=8)


def _draw_spectrum(axes: Any, pixels: Host) -> None:
    rows, columns, _ = pixels.shape
    with np.errstate(all="ignore"):
        planes = centred(pixels.transpose(2, 0, 1).astype(np.float32))
        planes *= np.outer(taper(rows), taper(columns)).astype(np.float32)
        half = np.nan_to_num(2 * abs(real_fft(planes)).max(axis=0), posinf=0)
    mirrored = half[-np.arange(rows), (columns - 1) // 2 : 0 : -1]
    amplitudes = np.fft.fftshift(np.hstack([half, mirrored]))
    for axis, length in enumerate((rows, columns)):  # by maxima, so that no peak gets lost
        starts = np.unique(np.arange(_SPECTRUM_SIDE) * length // _SPECTRUM_SIDE)
        amplitudes = np.maximum.reduceat(amplitudes, starts, axis)
    greatest = float(amplitudes.max()) or 1
    least = min(max(float(np.quantile(amplitudes, 0.1)), greatest * 1e-6), greatest / 10)
    drawn = axes.imshow(
        np.log10(np.maximum(amplitudes, least)),
        cmap="gray",
        vmin=math.log10(least),
        vmax=math.log10(greatest),
        extent=(-0.5, 0.5, 0.5, -0.5),
        interpolation="nearest",
    )
    bar = axes.figure.colorbar(drawn, ax=axes, fraction=0.04, pad=0.03)
    powers = range(math.ceil(math.log10(least)), math.floor(math.log10(greatest)) + 1)
    bar.set_ticks(powers, labels=[f"{10.0**power:g}" for power in powers])
    axes.set(xlabel="f_col, cycles per pixel", ylabel="f_row, cycles per pixel")
    axes.set_title("Spectrum: amplitude in grey levels", size=10)


def _mark(axes: Any, waves: list[Sinusoid], label: str, colour: str) -> None:
    if not waves:
        return
    rows, columns = np.array([wave.frequency for wave in waves]).T
    ring = {"marker": "o", "markersize": 13, "markerfacecolor": "none", "markeredgewidth": 1.5}
    places = np.append(columns, -columns), np.append(rows, -rows)
    axes.plot(*places, linestyle="none", color=colour, label=label, clip_on=False, **ring)
    axes.set(xlim=(-0.5, 0.5), ylim=(0.5, -0.5))
    axes.legend(loc="upper left", fontsize=8, markerscale=0.6)
