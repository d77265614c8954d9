"""What a file says about its pixels."""

from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple


class Resolution(NamedTuple):
    """Pixels per unit, across and down. Without a unit it is only the pixels' aspect."""

    x: float
    y: float
    unit: Literal["inch", "cm"] | None = "inch"

    def per(self, unit: Literal["inch", "cm"]) -> tuple[float, float]:
        factor = 1.0 if self.unit in (unit, None) else 2.54 if unit == "inch" else 1 / 2.54
        return self.x * factor, self.y * factor


@dataclass(frozen=True)
class Native:
    """What only the format that it came from can store. Each format has a subclass."""

    module: ClassVar[str | None] = None

    def names(self) -> list[str]:
        """What would be lost in another format."""
        return []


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
    """The value of samples that hold no measurement, as GDAL records it in TIFF."""
    native: Native = field(default=Native(), repr=False)


LABELS = {
    "icc": "the ICC profile",
    "exif": "EXIF",
    "xmp": "XMP",
    "resolution": "the resolution",
    "comment": "the comment",
    "durations": "the frame durations",
}
