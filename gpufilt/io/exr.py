"""OpenEXR, through its own library. Each part of a file is a series."""

import io
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np
import OpenEXR

from gpufilt.io.errors import RefusalError, check_size, too_large
from gpufilt.io.extents import announce_pictures
from gpufilt.io.formats import Source, Target
from gpufilt.io.image import CHANNELS, Colour, Extra, Image
from gpufilt.io.metadata import Metadata, Native
from gpufilt.io.samples import Pixels, for_codec

_LOSSLESS = ("NO", "RLE", "ZIPS", "ZIP", "PIZ", "ZSTD", "HTJ2K32", "HTJ2K256")
_OF_THE_STORAGE = ("channels", "chunkCount")


@dataclass(frozen=True)
class Layers(Native):
    module = "exr"
    file: bytes = b""
    """The library's attributes do not pickle, so they are read from this again."""
    part: int = 0
    channels: tuple[tuple[str, str], ...] = ()
    """The name and type of each that is in the pixels."""
    identifiers: tuple[tuple[str, Pixels], ...] = ()
    """Channels of integers, which number objects and are not filtered."""

    def describes_pixels(self) -> bool:
        return True

    def names(self) -> list[str]:
        return [
            "OpenEXR's attributes and windows",
            *(f"the channel {x}" for x, _ in self.identifiers),
        ]


def _headers(data: bytes) -> list[dict[str, Any]]:
    opened = OpenEXR.File(io.BytesIO(data), header_only=True)
    return [dict(part.header) for part in opened.parts]


def read(file: BinaryIO, source: Source) -> Image:
    data, total = file.read(), 0
    for header in (headers := _headers(data)):
        (left, top), (right, bottom) = (map(int, corner) for corner in header["dataWindow"])
        check_size(right - left + 1, bottom - top + 1, 1, source.max_pixels)
        if (total := total + (right - left + 1) * (bottom - top + 1)) > source.max_pixels:
            raise too_large(f"at least {total} pixels over its parts", source.max_pixels)
        if header.get("type") in (OpenEXR.deepscanline, OpenEXR.deeptile):
            raise RefusalError("it is a deep image; flatten it with oiiotool --flatten")
        if any(channel.xSampling * channel.ySampling != 1 for channel in header["channels"]):
            raise RefusalError("its chroma is subsampled; convert it to RGB with oiiotool")
        # The header that the library gives does not say which channels are half floats.
        announce_pictures(1, bottom - top + 1, right - left + 1, len(header["channels"]), 32)
    parts = OpenEXR.File(io.BytesIO(data), separate_channels=True).parts
    if len(parts) < max(len(headers), 1):  # The library passes over a part that it cannot read.
        raise RefusalError("the file is truncated or damaged: the pixels of a part cannot be read")
    first, *others = (
        _picture(part.channels, Layers(data, index)) for index, part in enumerate(parts)
    )
    return replace(first, others=tuple(others))


def _picture(channels: dict[str, Any], native: Layers) -> Image:
    planes = {name: channel.pixels for name, channel in channels.items()}
    names = [name for name, plane in planes.items() if plane.dtype.kind == "f"] or list(planes)
    colour: Colour = "rgb" if set("RGB") <= set(names) else "grey"
    first = ["R", "G", "B"] if colour == "rgb" else ["Y"] * ("Y" in names)
    names = sorted(
        names,
        key=lambda x: (
            first.index(x) if x in first else 3 + (x != "A") + 2 * (x == "A" and not first)
        ),
    )
    extras: list[Extra] = [
        "premultiplied alpha" if x == "A" else "data" for x in names[CHANNELS[colour] :]
    ]
    native = replace(
        native,
        channels=tuple((name, planes[name].dtype.name) for name in names),
        identifiers=tuple(item for item in planes.items() if item[0] not in names),
    )
    pixels = np.stack([planes[name] for name in names], axis=-1)
    image = Image.from_frames(pixels[None], metadata=Metadata(native=native))
    return replace(image, colour=colour, extras=tuple(extras))


def write(file: BinaryIO, image: Image, target: Target) -> list[str]:
    losses: list[str] = []
    parts = [_part(series, frame, losses) for series in image.series for frame in series.frames]
    if len(parts) > 1:
        for number, (header, _) in enumerate(parts, 1):
            header.setdefault("name", f"page{number}")
            header["displayWindow"] = parts[0][0]["displayWindow"]  # All parts must agree on it.
    whole = io.BytesIO()  # The library would turn a full disk into an error of its own.
    OpenEXR.File([OpenEXR.Part(*part, part[0].get("name", "")) for part in parts]).write(whole)
    file.write(whole.getbuffer())
    return losses


def _part(
    image: Image, frame: Pixels, losses: list[str]
) -> tuple[dict[str, Any], dict[str, Pixels]]:
    native = image.metadata.native
    window = (np.zeros(2, np.int32), np.array(frame.shape[1::-1], np.int32) - 1)
    header = {
        "type": OpenEXR.scanlineimage,
        "compression": OpenEXR.ZIP_COMPRESSION,
        "displayWindow": window,
    }
    names, types = _names(image), [frame.dtype.name] * frame.shape[-1]
    if isinstance(native, Layers):
        header = _still_true(
            _headers(native.file)[native.part], image.metadata.checksum is not None, losses
        )
        if len(native.channels) == len(names):
            names = [name for name, _ in native.channels]
            types = types if image.source else [dtype for _, dtype in native.channels]
    if "alpha" in image.extras:
        frame, alpha = frame.copy(), image.alpha_channels[0]
        frame[..., : CHANNELS[image.colour]] *= frame[..., alpha, None]
        losses.append("OpenEXR has premultiplied alpha: the colours were multiplied by it")
    with np.errstate(over="ignore"):
        planes = {x: for_codec(frame[..., at].astype(types[at])) for at, x in enumerate(names)}
    return header, planes | dict(native.identifiers if isinstance(native, Layers) else ())


def _names(image: Image) -> list[str]:
    further = [
        "A" if at in image.alpha_channels[:1] else f"band{at + 1}"
        for at in range(CHANNELS[image.colour], image.frames.shape[-1])
    ]
    return [*("RGB" if image.colour == "rgb" else "Y"), *further]


def _still_true(header: dict[str, Any], is_same: bool, losses: list[str]) -> dict[str, Any]:
    kept = {key: value for key, value in header.items() if key not in _OF_THE_STORAGE}
    for key, value in () if is_same else header.items():
        if isinstance(value, OpenEXR.PreviewImage) or key in ("oiio:SHA-1", "oiio:AverageColor"):
            del kept[key]
            losses.append(f"the attribute {key} was left out: it was made of the input")
    if header["compression"].name.removesuffix("_COMPRESSION") not in _LOSSLESS:
        kept["compression"] = OpenEXR.ZIP_COMPRESSION
    if "tiles" in kept and kept["tiles"].mode != OpenEXR.ONE_LEVEL:
        kept["tiles"].mode = OpenEXR.ONE_LEVEL
        losses.append("not kept: the smaller levels of its pyramid; exrmaketiled makes new ones")
    return kept
