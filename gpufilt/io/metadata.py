"""What a file says about its pixels."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple

from gpufilt.io.samples import Pixels

METRES = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9, "Å": 1e-10}
METRES |= {"pm": 1e-12, "in": 0.0254}
"""The units of length, by the symbols that OME has for them."""


class Resolution(NamedTuple):
    """Pixels per unit, across and down. Without a unit it is only the pixels' aspect."""

    x: float
    y: float
    unit: Literal["inch", "cm"] | None = "inch"

    def per(self, unit: Literal["inch", "cm"]) -> tuple[float, float]:
        factor = 1.0 if self.unit in (unit, None) else 2.54 if unit == "inch" else 1 / 2.54
        return self.x * factor, self.y * factor


class Companion(NamedTuple):
    """A file that lies beside the image."""

    pattern: str
    """Of its name."""
    data: bytes
    origin: str
    """The real path that it was read from."""


class Place(NamedTuple):
    """Where a file's slice lies among those of other files."""

    series: str
    height: float | None


@dataclass(frozen=True)
class Native:
    """What only the format that it came from can store. Each format has a subclass."""

    module: ClassVar[str | None] = None

    def names(self) -> list[str]:
        """What would be lost in another format."""
        return []

    def describes_pixels(self) -> bool:
        """Whether it may have previews or statistics, which hold until a pixel changes."""
        return False

    def place(self) -> Place | None:
        return None


@dataclass(frozen=True)
class Metadata:
    icc: bytes | None = field(default=None, repr=False)
    exif: bytes | None = field(default=None, repr=False)
    """A TIFF structure, without the "Exif" prefix that JPEG gives it."""
    xmp: bytes | None = field(default=None, repr=False)
    resolution: Resolution | None = None
    comment: bytes | None = None
    durations: tuple[float, ...] | None = None
    """Of each frame of an animation, in milliseconds."""
    plays: int = 0
    """How often an animation runs; 0 is for ever."""
    nodata: float | None = None
    """The value of samples that hold no measurement."""
    native: Native = field(default=Native(), repr=False)
    spacing: Mapping[str, float] = field(default_factory=dict, hash=False)
    """From one sample to the next, by the axis's letter: in ``unit``, and for T in seconds."""
    unit: str | None = None
    """A key of ``METRES``, if the file names one."""
    channels: tuple[str, ...] = ()
    """The names along the axis C."""
    palette: Pixels | None = field(default=None, repr=False, compare=False)
    """If the pixels are indices: RGB or RGBA for each."""
    had_palette: bool = False
    """Whether the pixels are the colours of a palette that the file had."""
    companions: tuple[Companion, ...] = field(default=(), repr=False)
    steps: tuple[str, ...] = ()
    """What has been done to the pixels since they were read."""
    retoned: bool = False
    """Whether that gave the values another meaning, so that their calibration is void."""

    checksum: int | None = field(default=None, repr=False)
    """Of the pixels as they were read, if it may have previews or statistics of them."""

    def spacing_in(self, unit: str) -> dict[str, float]:
        """``spacing`` in another unit; as it is if it has none."""
        factor = METRES[self.unit] / METRES[unit] if self.unit else 1.0
        return {key: step * (1 if key == "T" else factor) for key, step in self.spacing.items()}


def known_spacing(steps: Mapping[str, Any]) -> dict[str, float]:
    """The entries that are lengths. Files say 0, nothing or nonsense where they do not know."""
    known = {}
    for letter, step in steps.items():
        try:
            length = abs(float(step))
        except (TypeError, ValueError):
            continue
        if 0 < length < math.inf:
            known[letter] = length
    return known


LABELS = {
    "icc": "the ICC profile",
    "exif": "EXIF",
    "xmp": "XMP",
    "resolution": "the resolution",
    "comment": "the comment",
    "durations": "the frame durations",
}
