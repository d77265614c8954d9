"""The tags that say something about a TIFF page besides how its pixels are stored."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction

import tifffile

from gpufilt.io import exif, nodata, tiff_descriptions
from gpufilt.io.errors import RefusalError
from gpufilt.io.ifd import (
    BYTE,
    EXIF,
    GPS,
    IFD,
    IFD8,
    RATIONAL,
    REPEAT,
    SHORT,
    UNDEFINED,
    Dialect,
    Directory,
    Reader,
    Tag,
    number,
    serialise,
)
from gpufilt.io.image import Image
from gpufilt.io.metadata import Metadata, Native, Resolution
from gpufilt.io.tiff_descriptions import Form

DESCRIPTION, COLOUR_MAP, SUB_IFDS, NODATA = 270, 320, 330, 42113
DESCRIPTIONS = (DESCRIPTION, DESCRIPTION + REPEAT)
_XMP, ICC, _RESOLUTION = 700, 34675, (282, 283, 296)
_GEO_KEYS = 34735
_UNITS = (None, "inch", "cm")

# How the old pixels were stored; the writer says how the new ones are.
_STORAGE = {256, 257, 258, 259, *range(262, 267), 273, 277, 278, 279, 284, 288, 289, 292, 293, 317}
_STORAGE |= {*range(322, 329), 338, 339, 346, 347, *range(512, 522), *range(529, 533)}
_STORAGE |= {*range(32995, 32999), 50674}
_OF_THE_SAMPLES = {280, 281, 290, 291, 301, 332, 333, 334, 336, 340, 341, 342}
_WITH_OFFSETS = {
    SUB_IFDS: "sub-images, such as the smaller levels of a pyramid",
    34412: "Zeiss LSM tags",
    33560: "Olympus SIS tags",
    **dict.fromkeys(range(33628, 33632), "MetaMorph tags"),
    **dict.fromkeys((65426, 65432), "Hamamatsu NDPI tile offsets"),
}
_IN_EXIF = {271, 272, 305, 306, 315, 33432, EXIF, GPS}
_UNREMARKABLE = {254, 255, exif.ORIENTATION, 297, 332, _XMP, ICC, *_RESOLUTION, *DESCRIPTIONS}
_FAMILIES = {
    **dict.fromkeys((33550, 33922, 34264, 34735, 34736, 34737, 50844), "GeoTIFF tags"),
    **dict.fromkeys((42112, NODATA), "GDAL metadata"),
    COLOUR_MAP: "the lookup table",
    **dict.fromkeys((50838, 50839), "ImageJ metadata"),
    **dict.fromkeys((33723, 34377), "IPTC and Photoshop data"),
}


@dataclass(frozen=True)
class Tags(Native):
    module = "tiff"
    pages: tuple[Directory, ...] = ()
    form: Form | None = None
    dialect: Dialect = field(default_factory=Dialect)
    compression: int = 1
    predictor: int = 1
    tile: tuple[int, int] | None = None
    bits: int = 0
    """That a sample takes in the file."""

    def names(self) -> list[str]:
        names: list[str] = []
        for index, tags in enumerate(self.pages):
            for text in descriptions(tags):
                if (kind := tiff_descriptions.kind(text)) in ("OME", "ImageJ"):
                    names.append(f"{kind} metadata")
                elif index and kind is None and text not in descriptions(self.pages[0]):
                    names.append("the descriptions of later pages")
            unheld = tags.keys() - _UNREMARKABLE - (_IN_EXIF if _has_exif(tags) else set())
            names += [_FAMILIES.get(code) or _name(code) for code in sorted(unheld)]
        return list(dict.fromkeys(names))


def _name(code: int) -> str:
    return f"the TIFF tag {tifffile.TIFF.TAGS.get(code % REPEAT, str(code % REPEAT))}"


def descriptions(tags: Directory) -> list[bytes]:
    return [tags[code].text for code in DESCRIPTIONS if code in tags]


def kept(tags: Directory, orientation: int, losses: list[str]) -> Directory:
    """A page's tags that can go into a new file, once its ``orientation`` has been applied."""
    result = {}
    for code, tag in tags.items():
        if code in _WITH_OFFSETS or tag.type in (IFD, IFD8):
            losses.append(f"not kept: {_WITH_OFFSETS.get(code) or _name(code)}")
        elif code % REPEAT not in _STORAGE:
            result[code] = tag
    if orientation != 1:
        if _GEO_KEYS in result:
            losses.append("the orientation was applied, so the GeoTIFF tags may no longer fit")
        result[exif.ORIENTATION] = Tag.of(SHORT, 1)
        if _XMP in result:
            result[_XMP] = result[_XMP]._replace(data=exif.upright_xmp(result[_XMP].data))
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
    icc, xmp = (tags[code].data if code in tags else None for code in (ICC, _XMP))
    shared = icc, _exif(tags), xmp, _resolution(tags), _comment(tags)
    return Metadata(*shared, nodata=nodata_value(tags), native=native)


def nodata_value(tags: Directory) -> float | None:
    return nodata.parse(tags[NODATA].text) if NODATA in tags else None


def _has_exif(tags: Directory) -> bool:
    return not tags.keys().isdisjoint((271, 272, EXIF, GPS))


def _exif(tags: Directory) -> bytes | None:
    if not _has_exif(tags):
        return None
    chosen = {code: tags[code] for code in _IN_EXIF & tags.keys()}
    return Dialect().header(8) + serialise([chosen], Dialect(), 8)


def _comment(tags: Directory) -> bytes | None:
    text = tags[DESCRIPTION].text if DESCRIPTION in tags else b""
    return text if text and tiff_descriptions.kind(text) is None else None


def _resolution(tags: Directory) -> Resolution | None:
    x, y = (tags[code].numbers if code in tags else [] for code in _RESOLUTION[:2])
    unit = number(tags, _RESOLUTION[2], 2)
    if len(x) != 2 or len(y) != 2 or min(x + y) <= 0 or unit not in (1, 2, 3):
        return None
    if unit == 1 and x[0] == x[1] and y[0] == y[1]:  # What writers put when they know none.
        return None
    return Resolution(x[0] / x[1], y[0] / y[1], _UNITS[unit - 1])  # type: ignore[arg-type]


def _rational(value: float) -> Tag:
    largest = 2**32 - 1
    ratio = Fraction(min(value, largest)).limit_denominator(max(int(largest / max(value, 1)), 1))
    return Tag.of(RATIONAL, *ratio.as_integer_ratio())


def for_pages(
    image: Image, form: Form, forms: Mapping[Form, Form], name: str, losses: list[str]
) -> Sequence[Directory]:
    """The tags of each page of a series that is stored as ``form`` in the file ``name``."""
    native, count = image.metadata.native, len(image.frames)
    if not (isinstance(native, Tags) and native.form and len(native.pages) == count):
        first = _edited({}, image.metadata, losses)
        rest = {code: first[code] for code in (ICC, *_RESOLUTION) if code in first}
        if len(image.batch_shape) > 1 or image.batch_shape == (1,):
            shape = tiff_descriptions.describe_shape(image.batch_shape, form)
            first[DESCRIPTIONS[DESCRIPTION in first]] = Tag.of_text(shape)
        return [first, *[rest] * (count - 1)]
    stale = set() if form[2:] == native.form[2:] else set(_OF_THE_SAMPLES)
    if ICC in native.pages[0] and not image.metadata.icc:
        stale.add(ICC)
    if nodata_value(native.pages[0]) is not None and image.metadata.nodata is None:
        stale.add(NODATA)
    if (
        COLOUR_MAP in native.pages[0]
        and form.dtype != native.form.dtype
        and form.dtype.itemsize == 1
    ):
        stale.add(COLOUR_MAP)  # Readers would take the samples for its indices.
        losses.append("the lookup table was left out: the samples are of another kind now")
    pages = [{code: tags[code] for code in tags.keys() - stale} for tags in native.pages]
    pages[0] = _edited(pages[0], image.metadata, losses)
    for tags in pages:
        for code in tags.keys() & set(DESCRIPTIONS):
            text = tiff_descriptions.updated(tags[code].text, native.form, forms, name)
            if text is None:
                losses.append(f"the OME metadata was left out: OME has no {form.dtype} samples")
                del tags[code]
            elif text != tags[code].text:
                tags[code] = Tag.of_text(text)
    return pages


def _edited(tags: Directory, wanted: Metadata, losses: list[str]) -> Directory:
    """``tags``, changed wherever they do not already say what is ``wanted``."""
    said, tags = metadata(Tags((tags,))), dict(tags)

    def put(codes: Sequence[int], new: Directory) -> None:
        for code in codes:
            tags.pop(code, None)
        tags.update(new)

    if wanted.exif != said.exif:
        put(sorted(_IN_EXIF), _tags_of_exif(wanted.exif, losses) if wanted.exif else {})
    if wanted.icc != said.icc:
        put([ICC], {ICC: Tag(UNDEFINED, wanted.icc)} if wanted.icc else {})
    if wanted.xmp != said.xmp:
        put([_XMP], {_XMP: Tag(BYTE, wanted.xmp)} if wanted.xmp else {})
    if wanted.comment != said.comment:
        code = DESCRIPTIONS[DESCRIPTION in tags and not said.comment]
        put([code], {code: Tag.of_text(wanted.comment)} if wanted.comment else {})
    if repr(wanted.nodata) != repr(said.nodata):  # It may be NaN.
        text = Tag.of_text(str(wanted.nodata).encode())
        put([NODATA], {} if wanted.nodata is None else {NODATA: text})
    if wanted.resolution != said.resolution or _RESOLUTION[0] not in tags:
        x, y, unit = wanted.resolution or (1, 1, None)
        values = (_rational(x), _rational(y), Tag.of(SHORT, _UNITS.index(unit) + 1))
        put(_RESOLUTION, dict(zip(_RESOLUTION, values, strict=True)))
    return tags


def _tags_of_exif(block: bytes, losses: list[str]) -> Directory:
    try:
        reader = Reader(io.BytesIO(block))
        tags = next(reader.directories(), {})
    except RefusalError:
        losses.append("EXIF was left out: it is damaged")
        return {}
    losses += reader.losses
    return kept(tags, 1, losses)
