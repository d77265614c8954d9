"""One page of an image file: its pixels, and a description in words."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpufilt import io
from gpufilt.core import checks
from gpufilt.core.greyscale import GreyScale, natural_scale
from gpufilt.filters.denoising.sinusoids import Host
from gpufilt.io.errors import PathLike
from gpufilt.io.metadata import LABELS

_COLOURS = {"grey": "grey", "rgb": "RGB", "cmyk": "CMYK", "mask": "transparency mask"}
_CHANNELS = {
    "grey": ("grey",),
    "rgb": ("red", "green", "blue"),
    "cmyk": ("cyan", "magenta", "yellow", "black"),
    "mask": ("mask",),
}


class Page(NamedTuple):
    pixels: Host
    """As steps see them, without alpha, and no-data as NaN or filled: (rows, columns, channels)."""
    series: io.Image
    """The run of like pages that it belongs to."""
    format: str
    number: int
    pages: int
    valid: Host | None = None
    """Where it is not no-data, if it is anywhere."""

    @classmethod
    def read(cls, path: PathLike, number: int = 1, max_pixels: int = io.MAX_PIXELS) -> "Page":
        """Page ``number`` of a file, counted from 1."""
        return cls.of(io.load(path, max_pixels), number)

    @classmethod
    def of(cls, image: io.Image, number: int) -> "Page":
        counts = [math.prod(series.batch_shape) for series in image.series]
        index = checks.integer("page", number, 1, sum(counts)) - 1
        run = int(np.searchsorted(np.cumsum(counts), index, "right"))
        series = image.series[run]
        frame = series.frames[(at := index - sum(counts[:run]))]
        mask = series.mask
        if mask is not None:
            mask = np.broadcast_to(mask, series.pixels.shape).reshape(series.frames.shape)[
                at, ..., :1
            ]
        (part,) = replace(series, pixels=frame, axes="YXS", mask=mask, alpha="ignore").parts() or [
            io.Part(frame, -1, None)
        ]
        # In C order, or each filter that `compare` times would begin with a copy.
        pixels, valid = np.ascontiguousarray(np.atleast_3d(part.array)), part.mask
        valid = None if valid is None else np.atleast_3d(valid)
        return cls(pixels, series, str(image.format), number, sum(counts), valid)

    @property
    def scale(self) -> GreyScale | None:
        levels = self.series.levels
        return GreyScale(0, levels - 1) if levels else natural_scale(self.pixels.dtype)

    @property
    def channel_names(self) -> list[str]:
        names = _CHANNELS[self.series.colour]
        further = range(len(names), self.pixels.shape[2])
        return [*names, *(f"channel {index + 1}" for index in further)]

    def describe_format(self) -> list[str]:
        rows, columns, _ = self.pixels.shape
        series, dtype = self.series, self.pixels.dtype
        colour = " + ".join((_COLOURS[series.colour], *series.extras))
        depth = f"{dtype} with {series.levels} levels" if series.levels else str(dtype)
        lines = [f"{io.FORMATS[self.format].label}, {columns} wide, {rows} high, {colour}, {depth}"]
        if self.pages > 1:
            lines.append(f"{self.pages} pages, of which this is page {self.number}")
        if series.axes.strip("IYXS"):
            sides = zip(series.axes, series.batch_shape, strict=False)
            lines.append("axes " + ", ".join(f"{letter} {side}" for letter, side in sides))
        if spacing := series.metadata.spacing:
            units = {
                letter: "s" if letter == "T" else series.metadata.unit or "" for letter in spacing
            }
            steps = (
                f"{letter} {step:.5g} {units[letter]}".strip() for letter, step in spacing.items()
            )
            lines.append("spacing " + ", ".join(steps))
        held = [label for name, label in LABELS.items() if getattr(series.metadata, name)]
        if held := [*held, *series.metadata.native.names()]:
            lines.append("with " + ", ".join(label.removeprefix("the ") for label in held))
        return lines

    def describe_values(self) -> list[str]:
        """A line for each channel."""
        names = self.channel_names
        lines = [self._describe_channel(index) for index in range(len(names))]
        width = max(map(len, names)) + 1
        labelled = [f"{name + ':':{width}} {line}" for name, line in zip(names, lines, strict=True)]
        return labelled if len(names) > 1 else lines

    def _describe_channel(self, index: int) -> str:
        plane = self.pixels[..., index]
        values = plane if self.valid is None else plane[self.valid[..., index]]
        values = values[np.isfinite(values)] if plane.dtype.kind == "f" else values
        gaps = "NaN or infinite" if self.valid is None else "no-data"
        if values.size == 0:
            return f"all {gaps}"
        with np.errstate(all="ignore"):
            mean, deviation = values.mean(dtype=float), values.std(dtype=float)
        low, high = (
            f"{end + 0:{'.5g' if plane.dtype.kind == 'f' else 'd'}}" for end in _ends(values)
        )
        shares: dict[str, Any] = {
            f"at {end:g}": np.count_nonzero(values == end) for end in (self.scale or ())[:2]
        }
        shares[gaps] = plane.size - values.size
        notes = [f"{100 * n / plane.size:.3g}% {what}" for what, n in shares.items() if n]
        text = f"{low} to {high}, mean {mean:.5g}, standard deviation {deviation:.4g}"
        return f"{text}; {', '.join(notes)}" if notes else text


def _ends(values: Host) -> tuple[float, float]:
    return values.min().item(), values.max().item()
