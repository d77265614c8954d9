"""What GDAL says of a raster, in a TIFF tag or in the files beside it. It is edited as text."""

import math
import re
from contextlib import suppress

from gpufilt.io import nodata
from gpufilt.io.errors import RefusalError
from gpufilt.io.metadata import Metadata

_NODATA = re.compile(rb"(<NoDataValue)\b[^>]*>\s*([^<]*?)\s*<")
_ITEM = rb"[ \t]{0,16}<(?:Item|MDI)\b[^<>]*%s[^<>]*>[^<]*</(?:Item|MDI)>\r?\n?"
_ELEMENT = rb"[ \t]{0,16}<(%s)\b[^<>]*>(?:[^<]++|<(?!/?\1\b))*+</\1>\r?\n?"
_STATISTICS = re.compile(_ITEM % rb"""["']STATISTICS_""")
_COUNTS = re.compile(_ELEMENT % b"Histograms")
_COUNTING_TABLE = re.compile(_ELEMENT % b"GDALRasterAttributeTable")
_UNITS = re.compile(_ITEM % rb"""role=["'](?:scale|offset|unittype)["']""")
_AUXILIARY_UNITS = re.compile(_ELEMENT % b"Scale|Offset|UnitType")
_RESAMPLING = re.compile(rb"""(name=["']\w*RESAMPLING\w*["'][^<>]*>)(\w+)""")
_ALL_BANDS_NODATA = re.compile(rb"""name=["']NODATA_VALUES["'][^<>]*>([^<]*)""")


def updated(text: bytes, metadata: Metadata, losses: list[str]) -> bytes:
    """Without what was true of the old pixels alone."""
    new = _COUNTS.sub(b"", _STATISTICS.sub(b"", text))
    new = _COUNTING_TABLE.sub(lambda table: b"" if b"<Usage>1<" in table[0] else table[0], new)
    if metadata.checksum is not None:
        new = text
    elif new != text:
        losses.append("GDAL's statistics were left out: they were those of the input")
    if metadata.retoned:
        new, text = _AUXILIARY_UNITS.sub(b"", _UNITS.sub(b"", new)), new
        if new != text:
            losses.append("GDAL's scale, offset and unit were left out: the values have new tones")
    if picks(new):
        return _RESAMPLING.sub(rb"\1NEAREST", new)
    return _RESAMPLING.sub(rb"\1AVERAGE", new)


def picks(text: bytes) -> bool:
    """Whether the overviews were made without mixing values."""
    return any(way.upper() in (b"NEAREST", b"MODE") for _, way in _RESAMPLING.findall(text))


def nodata_colour(text: bytes) -> list[float | None]:
    """The value of each band in a pixel that is no-data only if all of them match."""
    found = _ALL_BANDS_NODATA.search(text)
    return [nodata.parse(word) for word in found[1].split()] if found else []


def auxiliary_nodata(text: bytes) -> float | None:
    values = {repr(value): value for _, x in _NODATA.findall(text) for value in [nodata.parse(x)]}
    if len(values) > 1:
        raise RefusalError(
            f"its .aux.xml gives the bands different no-data values ({', '.join(values)}); "
            "give them one, as gdalwarp -dstnodata does"
        )
    return next(iter(values.values()), None)


def updated_auxiliary(text: bytes, metadata: Metadata, losses: list[str]) -> bytes:
    if metadata.nodata is not None and repr(auxiliary_nodata(text)) != repr(metadata.nodata):
        text = _NODATA.sub(rb"\1>%s<" % str(metadata.nodata).encode(), text)
    return updated(text, metadata, losses)


def world_spacing(text: bytes) -> dict[str, float]:
    with suppress(ValueError):
        across_x, across_y, down_x, down_y = map(float, text.replace(b",", b".").split()[:4])
        return {"Y": math.hypot(down_x, down_y), "X": math.hypot(across_x, across_y)}
    return {}
