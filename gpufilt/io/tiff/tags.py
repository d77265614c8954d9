"""The tags that say something about a TIFF page besides how its pixels are stored."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import tifffile

from gpufilt.io import exif, nodata
from gpufilt.io.ifd import (
    EXIF,
    GPS,
    IFD,
    IFD8,
    REPEAT,
    SHORT,
    Dialect,
    Directory,
    Tag,
    number,
    serialise,
)
from gpufilt.io.metadata import Metadata, Native, Resolution, known_spacing
from gpufilt.io.tiff import descriptions as tiff_descriptions
from gpufilt.io.tiff.descriptions import Form

DESCRIPTION, COLOUR_MAP, SUB_IFDS, NODATA = 270, 320, 330, 42113
DESCRIPTIONS = (DESCRIPTION, DESCRIPTION + REPEAT)
XMP, ICC, RESOLUTION = 700, 34675, (282, 283, 296)
GDAL, SUBFILE_TYPE, REDUCED = 42112, 254, 1
EXTREMES = {280, 281, 340, 341}
_PIXEL_SCALE, _TRANSFORMATION, _GEO_KEYS = 33550, 34264, 34735
GEOGRAPHIC = {_PIXEL_SCALE, 33922, _TRANSFORMATION, _GEO_KEYS, GDAL, NODATA}
UNITS = (None, "inch", "cm")

# How the old pixels were stored; the writer says how the new ones are.
_STORAGE = {256, 257, 258, 259, *range(262, 267), 273, 277, 278, 279, 284, 288, 289, 292, 293, 317}
_STORAGE |= {*range(322, 329), 338, 339, 346, 347, *range(512, 522), *range(529, 533)}
_STORAGE |= {*range(32995, 32999), 50674}
_WITH_OFFSETS = {
    37724: "Photoshop's layers, which were not filtered",
    50255: "Photoshop's annotations",
    52545: "its content credentials, which vouch for the input",
    34361: "Fluoview tags",
    34362: "Fluoview tags",
    34412: "Zeiss LSM tags",
    33560: "Olympus SIS tags",
    **dict.fromkeys(range(33628, 33632), "MetaMorph tags"),
    **dict.fromkeys((65426, 65432), "Hamamatsu NDPI tile offsets"),
}
IN_EXIF = {271, 272, 305, 306, 315, 33432, EXIF, GPS}
_UNREMARKABLE = {254, 255, exif.ORIENTATION, 297, 332, NODATA, XMP, ICC, *RESOLUTION, *DESCRIPTIONS}
_FAMILIES = {
    **dict.fromkeys((33550, 33922, 34264, 34735, 34736, 34737, 50844), "GeoTIFF tags"),
    GDAL: "GDAL metadata",
    COLOUR_MAP: "the lookup table",
    **dict.fromkeys((50838, 50839), "ImageJ metadata"),
    **dict.fromkeys((33723, 34377), "IPTC and Photoshop data"),
}


class Level(NamedTuple):
    """A smaller copy of a page."""

    shape: tuple[int, int]
    tile: tuple[int, int] | None
    tags: Directory
    is_nested: bool
    """Whether it is a SubIFD, and not a page of its own."""


@dataclass(frozen=True)
class Tags(Native):
    module = "tiff.codec"
    pages: tuple[Directory, ...] = ()
    form: Form | None = None
    dialect: Dialect = field(default_factory=Dialect)
    compression: int = 1
    predictor: int = 1
    tile: tuple[int, int] | None = None
    bits: int = 0
    """That a sample takes in the file."""
    levels: tuple[tuple[Level, ...], ...] = ()
    """Of each page."""
    axes: str = ""
    """Of the pages."""
    name: str = ""
    """Of the file."""
    shown_as: int | None = None
    """The photometric interpretation of measurements that a lookup table only displays."""
    layout: Literal["COG", "tags first"] | None = None
    wants_ome: bool = False

    def describes_pixels(self) -> bool:
        return not self.pages[0].keys().isdisjoint((34377, GDAL))

    def names(self) -> list[str]:
        names = ["the overviews"] * any(self.levels) + ["the lookup table"] * (self.shown_as == 0)
        for index, tags in enumerate(self.pages):
            for text in descriptions(tags):
                if (kind := tiff_descriptions.kind(text)) in ("OME", "ImageJ"):
                    names.append(f"{kind} metadata")
                elif index and kind is None and text not in descriptions(self.pages[0]):
                    names.append("the descriptions of later pages")
            unheld = tags.keys() - _UNREMARKABLE - (IN_EXIF if _has_exif(tags) else set())
            names += [_FAMILIES.get(code) or _name(code) for code in sorted(unheld)]
        return list(dict.fromkeys(names))


def _name(code: int) -> str:
    return f"the TIFF tag {tifffile.TIFF.TAGS.get(code % REPEAT, str(code % REPEAT))}"


def descriptions(tags: Directory) -> list[bytes]:
    return [tags[code].text for code in DESCRIPTIONS if code in tags]


def orientation(tags: Directory) -> int:
    value = number(tags, exif.ORIENTATION, 1)
    return value if 1 <= value <= 8 else 1


def legal_tile(tile: tuple[int, int]) -> tuple[int, int] | None:
    if not all(tile):
        return None
    return (256, 256) if tile[0] % 16 or tile[1] % 16 or math.prod(tile) > 2**24 else tile


def kept(tags: Directory, orientation: int, losses: list[str]) -> Directory:
    """A page's tags that can go into a new file, once its ``orientation`` has been applied."""
    result = {}
    for code, tag in tags.items():
        if code == SUB_IFDS:
            continue
        if code in _WITH_OFFSETS or tag.type in (IFD, IFD8):
            losses.append(f"not kept: {_WITH_OFFSETS.get(code) or _name(code)}")
        elif code % REPEAT not in _STORAGE:
            result[code] = tag
    if orientation != 1:
        if _GEO_KEYS in result:
            losses.append("the orientation was applied, so the GeoTIFF tags may no longer fit")
        result[exif.ORIENTATION] = Tag.of(SHORT, 1)
        if XMP in result:
            result[XMP] = result[XMP]._replace(data=exif.upright_xmp(result[XMP].data))
    return _transposed(result) if orientation >= 5 else result


def _transposed(tags: Directory) -> Directory:
    swaps = dict(exif.SWAPPED_BY_TRANSPOSING)
    swaps |= {second: first for first, second in swaps.items()}
    return {
        swaps.get(code, code): tag._replace(directory=tag.directory and _transposed(tag.directory))
        for code, tag in tags.items()
    }


def metadata(native: Tags) -> Metadata:
    """What the first page says in terms that other formats share."""
    tags = native.pages[0]
    icc, xmp = (tags[code].data if code in tags else None for code in (ICC, XMP))
    shared = icc, _exif(tags), xmp, _resolution(tags), _comment(tags)
    return Metadata(*shared, nodata=nodata_value(tags), native=native, spacing=_map_spacing(tags))


def _map_spacing(tags: Directory) -> dict[str, float]:
    """In the units of the map."""
    if _PIXEL_SCALE in tags:
        return known_spacing(dict(zip("XY", tags[_PIXEL_SCALE].numbers, strict=False)))
    matrix = tags[_TRANSFORMATION].numbers if _TRANSFORMATION in tags else []
    steps = {letter: math.hypot(*matrix[axis:8:4]) for axis, letter in enumerate("XY")}
    return known_spacing(steps)


def nodata_value(tags: Directory) -> float | None:
    return nodata.parse(tags[NODATA].text) if NODATA in tags else None


def _has_exif(tags: Directory) -> bool:
    return not tags.keys().isdisjoint((271, 272, EXIF, GPS))


def _exif(tags: Directory) -> bytes | None:
    if not _has_exif(tags):
        return None
    chosen = {code: tags[code] for code in IN_EXIF & tags.keys()}
    return Dialect().header(8) + serialise([chosen], Dialect(), 8)


def _comment(tags: Directory) -> bytes | None:
    text = tags[DESCRIPTION].text if DESCRIPTION in tags else b""
    return text if text and tiff_descriptions.kind(text) is None else None


def per_unit(tags: Directory) -> tuple[float, float] | None:
    """The pixels across and down in a unit, whatever that is."""
    x, y = (tags[code].numbers if code in tags else [] for code in RESOLUTION[:2])
    return (x[0] / x[1], y[0] / y[1]) if len(x) == len(y) == 2 and min(x + y) > 0 else None


def _resolution(tags: Directory) -> Resolution | None:
    pair, unit = per_unit(tags), number(tags, RESOLUTION[2], 2)
    if pair is None or unit not in (1, 2, 3) or (unit, *pair) == (1, 1, 1):  # as if to say none
        return None
    return Resolution(*pair, UNITS[unit - 1])  # type: ignore[arg-type]
