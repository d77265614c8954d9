"""Trying several filters on one image, and the sheet of ``gpufilt compare``."""

import math
import textwrap
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.devices import to_device
from gpufilt.batch.pipeline import Pipeline
from gpufilt.core import checks
from gpufilt.core.arrays import Array, device_of
from gpufilt.diagnosis.drawing import ACCENT, Display, overview, sheet
from gpufilt.diagnosis.pages import Page
from gpufilt.diagnosis.values import Extremes
from gpufilt.filters.denoising.sinusoids import Host
from gpufilt.filters.quality.errors import psnr
from gpufilt.filters.quality.similarity import ssim

USUAL_CANDIDATES = (
    "denoise",
    "median:size=3",
    "median:size=5",
    "gaussian:sigma=1",
    "adaptive-mmse:size=5",
    "dct-denoise",
)

_CROP_SIDE = 80
_SSIM_WINDOW = 7
_TIMED_SECONDS = 0.1  # repeat a quick filter for about this long
_MOST_RUNS = 5

# The sheet, in inches.
_PANEL = 3.0
_GAP = 0.14
_LINE = 0.19
_MOST_COLUMNS = 4
_LABEL_WIDTH = 34  # characters
_LABEL_LINES = 5


class Panel(NamedTuple):
    label: str
    whole: Host
    crop: Host
    seconds: float | None = None
    psnr: float | None = None
    ssim: float | None = None

    @property
    def figures(self) -> tuple[str, str, str]:
        """The time, PSNR and SSIM as text; empty where there is none."""
        return (
            "" if self.seconds is None else f"{_three_digits(1000 * self.seconds)} ms",
            "" if self.psnr is None else f"{self.psnr:.2f} dB",
            "" if self.ssim is None else f"{self.ssim:.3f}",
        )


class Comparison:
    """The input, any reference, and the candidates' results, kept as small as they are drawn."""

    def __init__(
        self, page: Page, reference: Page | None, device: str, centre: tuple[int, int] | None
    ) -> None:
        if reference is not None:
            _check_reference(page.pixels, reference.pixels)
        self._page, self._image = page, to_device(page.pixels, device)
        self._reference = None if reference is None else to_device(reference.pixels, device)
        self._data_range = _data_range(reference or page)
        self._window = _crop_window((reference or page).pixels, centre)
        self.panels = [] if reference is None else [self._shown("reference", self._reference)]
        self.panels.append(self._scored("input", self._image))

    def try_out(self, label: str, pipeline: Pipeline) -> None:
        def run() -> tuple[float, Array]:
            start = time.perf_counter()
            result = pipeline(self._image, channel_axis=-1, levels=self._page.series.levels)
            to_device(result[:1, :1], "cpu")  # waits for a GPU
            return time.perf_counter() - start, result

        _, result = run()  # the first run compiles
        times = [run()[0]]
        while sum(times) < _TIMED_SECONDS and len(times) < _MOST_RUNS:
            times.append(run()[0])
        self.panels.append(self._scored(label, result)._replace(seconds=min(times)))

    @property
    def best(self) -> Panel | None:
        """The one with the highest PSNR."""
        scored = [panel for panel in self.panels if panel.psnr is not None]
        return max(scored, key=lambda panel: panel.psnr or 0, default=None)

    def _shown(self, label: str, image: Array) -> Panel:
        with device_of(image):
            return Panel(label, overview(image), to_device(image[self._window], "cpu").copy())

    def _scored(self, label: str, image: Array) -> Panel:
        panel = self._shown(label, image)
        if self._reference is None:
            return panel
        fits_window = min(image.shape[:2]) >= _SSIM_WINDOW
        return panel._replace(
            psnr=self._score(psnr, image), ssim=self._score(ssim, image) if fits_window else None
        )

    def _score(self, metric: Callable[..., Array], image: Array) -> float | None:
        score = float(metric(self._reference, image, self._data_range, channel_axis=-1))
        return None if math.isnan(score) else score

    def draw(self, path: Path, title: str) -> None:
        rows, columns, _ = self._page.pixels.shape
        down = -(-len(self.panels) // _MOST_COLUMNS)
        across = -(-len(self.panels) // down)
        labels = [_wrapped(panel.label) for panel in self.panels]
        caption = _LINE * (max(map(len, labels)) + 1.4)
        whole = _PANEL * min(max(rows / columns, 0.3), 1)
        cell = caption + whole + _GAP / 2 + _PANEL + 2 * _GAP
        width, height = max(across, 2) * (_PANEL + _GAP) + _GAP, 0.75 + down * cell
        with sheet(path, width, height) as figure:

            def place(left: float, top: float, tall: float) -> Any:
                box = left / width, 1 - (top + tall) / height, _PANEL / width, tall / height
                return figure.add_axes(box)

            def write(left: float, top: float, text: str, **style: Any) -> None:
                figure.text(left / width, 1 - top / height, text, va="top", **style)

            write(_GAP, _GAP, title, size=13, weight="bold")
            write(_GAP, _GAP + 0.27, self._legend(), color="dimgrey")
            for index, (panel, label) in enumerate(zip(self.panels, labels, strict=True)):
                left, top = _GAP + index % across * (_PANEL + _GAP), 0.75 + index // across * cell
                colour = ACCENT if panel is self.best else "black"
                write(left, top, "\n".join(label), weight="bold", color=colour)
                write(left, top + caption - 1.2 * _LINE, _caption(panel, self.best), color=colour)
                above = place(left, top + caption, whole)
                self._draw_panel(
                    panel, above, place(left, top + caption + whole + _GAP / 2, _PANEL)
                )

    def _legend(self) -> str:
        rows, columns = (f"{side.start} to {side.stop - 1}" for side in self._window)
        return (
            f"Magnified: rows {rows}, columns {columns}. Times are without reading and compiling."
        )

    def _display(self, panel: Panel) -> Display:
        """The first panel's, so that they can be compared, unless a step has left that range."""
        shared, own = (
            Display.suiting(item.whole, self._page.series.levels)
            for item in (self.panels[0], panel)
        )
        is_alike = panel.whole.dtype == self.panels[0].whole.dtype and shared.can_show(own)
        return shared if is_alike else own

    def _draw_panel(self, panel: Panel, above: Any, below: Any) -> None:
        display = self._display(panel)
        rows, columns, _ = self._page.pixels.shape
        display.draw(above, panel.whole, self._page.series.colour, extent=(0, columns, rows, 0))
        display.draw(below, panel.crop, self._page.series.colour)
        if panel.whole.dtype != np.uint8:
            plate = {"facecolor": "white", "edgecolor": "none", "pad": 2}
            below.text(0.02, 0.025, str(display), size=8, bbox=plate, transform=below.transAxes)
        (top, bottom), (left, right) = ((side.start, side.stop) for side in self._window)
        outline = [left, right, right, left, left], [top, top, bottom, bottom, top]
        above.plot(*outline, color="yellow", linewidth=1.2, scalex=False, scaley=False)


def _check_reference(image: Host, reference: Host) -> None:
    if (reference.shape, reference.dtype) != (image.shape, image.dtype):
        wanted, given = (
            f"{item.shape[1]} x {item.shape[0]} pixels of {item.shape[2]} x {item.dtype}"
            for item in (image, reference)
        )
        raise ValueError(f"the reference must have the image's {wanted}, not {given}")


def _data_range(page: Page) -> float:
    """The grey scale's length, unless the values do not keep to one."""
    low, high = Extremes.of(page.pixels)
    scale = page.scale
    return scale.top if scale and scale.low <= low and high <= scale.high else high - low or 1


def _crop_window(pixels: Host, centre: tuple[int, int] | None) -> tuple[slice, slice]:
    lengths = pixels.shape[:2]
    if centre is None:
        centre = _busiest_place(pixels)
    rows, columns = (
        checks.integer(f"the crop's {name}", place, 0, length - 1)
        for name, place, length in zip(("row", "column"), centre, lengths, strict=True)
    )
    top, left = (
        max(min(place - _CROP_SIDE // 2, length - _CROP_SIDE), 0)
        for place, length in zip((rows, columns), lengths, strict=True)
    )
    return (
        slice(top, min(top + _CROP_SIDE, lengths[0])),
        slice(left, min(left + _CROP_SIDE, lengths[1])),
    )


def _busiest_place(pixels: Host) -> tuple[int, int]:
    """The centre of the crop with the most detail that is coarser than noise."""
    cell, cells = 4, _CROP_SIDE // 4
    down, across = (length // cell for length in pixels.shape[:2])
    if min(down, across) <= cells:
        return pixels.shape[0] // 2, pixels.shape[1] // 2
    with np.errstate(all="ignore"):
        plane = pixels[: down * cell, : across * cell, 0].reshape(down, cell, across, cell)
        means = plane.mean(axis=(1, 3), dtype=float)
        bends = [np.gradient(np.gradient(means, axis=axis), axis=axis) for axis in (0, 1)]
        detail = np.nan_to_num(np.sqrt(np.hypot(*bends)), posinf=0)
    scores = detail
    for axis in (0, 1):
        scores = np.lib.stride_tricks.sliding_window_view(scores, cells, axis).sum(axis=-1)
    row, column = divmod(int(scores.argmax()), scores.shape[1])
    return row * cell + _CROP_SIDE // 2, column * cell + _CROP_SIDE // 2


def _wrapped(label: str) -> Sequence[str]:
    """A line for each step; a long one breaks after a comma."""
    wrapper = textwrap.TextWrapper(_LABEL_WIDTH, break_on_hyphens=False)
    lines = [line for step in label.split() for line in wrapper.wrap(step.replace(",", ", "))]
    lines = [line.replace(", ", ",") for line in lines]
    return lines if len(lines) <= _LABEL_LINES else [*lines[: _LABEL_LINES - 1], "..."]


def _caption(panel: Panel, best: Panel | None) -> str:
    seconds, decibels, similarity = panel.figures
    parts = [seconds, decibels, similarity and f"SSIM {similarity}", "best" * (panel is best)]
    return "   ".join(filter(None, parts))


def _three_digits(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"
