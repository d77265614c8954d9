"""What the sheets share: Matplotlib, the file, and how pixels are shown."""

import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpufilt import io
from gpufilt.backends.devices import to_device
from gpufilt.core.arrays import Array
from gpufilt.core.extras import import_extra
from gpufilt.filters.denoising.sinusoids import Host

ACCENT = "#d6390f"
DPI = 120

_FORMATS = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
_OVERVIEW_SIDE = 800
# File names and steps are text, whatever the user's own settings make of a dollar sign.
_STYLE = {"text.parse_math": False, "text.usetex": False, "font.size": 10}


def check_sheet(path: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    """Refuse a sheet that could not be drawn, or that would cost the user a file."""
    import_extra("matplotlib", "plot")
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"the sheet's name must end in one of {', '.join(_FORMATS)}, not {path}")
    if not path.parent.is_dir():
        raise ValueError(f"there is no folder {path.parent} for the sheet")
    if path.exists() and any(item.exists() and path.samefile(item) for item in inputs):
        raise ValueError(f"the sheet would replace its own input, {path}")
    if os.path.lexists(path) and not overwrite:
        raise ValueError(f"{path} exists; pass --overwrite to replace it")


@contextmanager
def sheet(path: Path, width: float, height: float) -> Iterator[Any]:
    """A figure of so many inches, which is written to ``path`` when the block ends."""
    style = import_extra("matplotlib.style", "plot")
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = import_extra("matplotlib.figure", "plot").Figure((width, height), DPI)
        yield figure
        with io.complete_file(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower())


def overview(image: Array) -> Host:
    """Few enough of an image's pixels to draw. They are picked, as averaging would hide noise."""
    step = math.ceil(max(image.shape[:2]) / _OVERVIEW_SIDE)
    return to_device(image[::step, ::step], "cpu").copy()


class Display(NamedTuple):
    """The values that are drawn as black and white."""

    low: float
    high: float

    @classmethod
    def suiting(cls, pixels: Host, levels: int | None) -> "Display":
        """All of 8 bits. Deeper data seldom fills its scale, and gets its range less outliers."""
        if pixels.dtype == np.uint8:
            return cls(0, min(levels or 256, 256) - 1)
        values = pixels[np.isfinite(pixels)].astype(float)
        if values.size == 0:
            return cls(0, 1)
        least, greatest = float(values.min()), float(values.max())
        inner = values[(values > least) & (values < greatest)]
        if inner.size and 0 < float(inner.max()) - float(inner.min()) < greatest / 4 - least / 4:
            values = inner  # salt, pepper or a frame lies far from the picture
        for ends in ((0.002, 0.998), (0, 1)):
            low, high = np.quantile(values, ends).tolist()
            if low < high:
                return cls(low, high)
        return cls(min(low, 0), max(high, 1))

    def __str__(self) -> str:
        return f"black {self.low:.5g}, white {self.high:.5g}"

    def can_show(self, other: "Display") -> bool:
        """Whether pixels that suit ``other`` would be neither washed out nor flat on this one."""
        span = self.high - self.low
        overhang = max(self.low - other.low, other.high - self.high)
        return overhang <= span / 2 and other.high - other.low >= span / 4

    def draw(self, axes: Any, pixels: Host, colour: str, **options: Any) -> None:
        with np.errstate(all="ignore"):
            shown = np.nan_to_num((pixels.astype(float) - self.low) / (self.high - self.low))
        shown = shown.clip(0, 1)
        if colour == "cmyk" and shown.shape[2] >= 4:
            shown = (1 - shown[..., :3]) * (1 - shown[..., 3:4])
        elif colour != "rgb" or shown.shape[2] < 3:
            shown = shown[..., [0, 0, 0]]
        axes.imshow(shown[..., :3], interpolation="nearest", **options)
        axes.set(xticks=[], yticks=[])
