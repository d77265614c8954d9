"""Fitting an image to what a format can hold, and naming what is lost on the way."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpufilt.core.dtypes import DType
from gpufilt.io import nodata, previews
from gpufilt.io.errors import RefusalError
from gpufilt.io.formats import FORMATS, Format
from gpufilt.io.image import CHANNELS, Image
from gpufilt.io.metadata import LABELS, Native
from gpufilt.io.samples import Depth, Pixels, expand_palette, rescaled, saturated

_ADVICE = "to keep the range, end with the rescale step or write TIFF"
_PROFILE_SPACES = {"grey": b"GRAY", "rgb": b"RGB ", "cmyk": b"CMYK", "mask": b"GRAY"}


def fit(image: Image, name: str) -> Image:
    """An image that the format ``name`` holds as it stands, with all ``losses`` listed."""
    format = FORMATS[name]
    image = _fit_pages(image, name)
    first, *others = (_fit_series(series, format) for series in image.series)
    losses = dict.fromkeys(loss for series in (first, *others) for loss in series.losses)
    return replace(first, others=tuple(others), losses=tuple(losses))


def _fit_series(image: Image, format: Format) -> Image:
    _, rows, columns, _ = image.frames.shape
    if max(rows, columns) > format.longest_side:
        raise RefusalError(
            f"{format.label} holds at most {format.longest_side} pixels a side, "
            f"not {columns} x {rows}; write TIFF"
        )
    image, clipped = within_levels(image)
    if clipped:
        image = _losing(image, overflow_loss(clipped, image.depth))
    image = _fit_palette(image, format)
    if image.format == "npy" and image.extras and format.bits is not None:
        image = replace(image, extras=("alpha",))  # As for a bare array.
    if (
        format.module == "dicom" and image.colour != "grey" and image.pixels.dtype != np.uint32
    ):  # Only its grey can be rescaled.
        image = _unsigned(image, format._replace(bits=16))
    if format.bits is not None:
        image = _fit_colour(_fit_extras(_unsigned(image, format), format), format)
    elif format.colours == ("grey",):
        image = _with_channels_as_pages(image, format)
    elif image.colour not in format.colours:
        image = _fit_colour(image, format)
    if format.module == "dicom":
        image = _fit_extras(image, format)
    return previews.refreshed(_fit_metadata(_fit_depth(image, format), format))


def _fit_palette(image: Image, format: Format) -> Image:
    """Indices become colours where no palette goes with them; as measurements they stay."""
    palette = image.metadata.palette
    if palette is None:
        return image
    if image.pixels.dtype == bool and format.bits is not None:
        image = replace(image, pixels=image.pixels.view(np.uint8))
    is_small = len(palette) <= 256 and palette.dtype == image.pixels.dtype == np.uint8
    is_plain = is_small and not image.extras and (palette.shape[1] == 3 or format.module != "bmp")
    if "palette" in format.keeps and (is_plain or format.bits is None):
        return image if format.bits is None else replace(image, levels=None)
    image = replace(image, metadata=replace(image.metadata, palette=None), levels=None)
    if format.bits is None:
        return _losing(image, f"not kept in {format.label}: the palette")
    indices = image.pixels[..., 0] if image.channel_axis else image.pixels
    colours = expand_palette(indices.reshape(-1, indices.shape[-1]), palette)
    image = _losing(image, f"{format.label} cannot hold the palette: the indices became colours")
    extras = ("alpha",) * (palette.shape[1] - 3)
    return _with_channels(image, colours.reshape(*indices.shape, -1), colour="rgb", extras=extras)


def _with_channels_as_pages(image: Image, format: Format) -> Image:
    if image.channel_axis is None:
        return image
    is_own = image.metadata.native.module == format.module
    if format.is_folder and is_own:
        return image
    if format.module == "nifti" and is_own and image.pixels.dtype == np.uint8:
        return image  # It has a type for RGB.
    rows = image.axes.index("Y")
    loss = f"{format.label} has no colour or alpha: the channels became an axis of pages"
    pixels, axes = np.moveaxis(image.pixels, -1, rows), image.axes[:rows] + "CYX"
    return _losing(image, loss, pixels=pixels, axes=axes, colour="grey", extras=(), mask=None)


def _losing(image: Image, loss: str, **changes: Any) -> Image:
    return replace(image, losses=(*image.losses, loss), **changes)


def holds_all(first: Image, format: Format) -> bool:
    """Whether the format takes every series of a file. A store does if it came from one."""
    return format.series or (format.is_folder and first.metadata.native.module == format.module)


def pages_left_out(series: Sequence[Image], name: str) -> list[str]:
    """The loss, if there is one, where the format holds no more than the first series."""
    format, total = FORMATS[name], sum(len(image.frames) for image in series)
    if holds_all(series[0], format):
        return []
    lost = total - (len(series[0].frames) if format.pages else 1)
    held = "no pages of unequal size or type" if format.pages else "one page"
    loss = f"{format.label} holds {held}: {lost} of {total} pages were left out; write TIFF"
    return [loss] if lost else []


def _fit_pages(image: Image, name: str) -> Image:
    format = FORMATS[name]
    others = tuple(x for x in image.others if x.colour != "mask" or "mask" in format.colours)
    if len(others) < len(image.others):
        image = _losing(image, f"not kept in {format.label}: the transparency mask", others=others)
    if holds_all(image, format):
        return image
    image = replace(image, others=(), losses=(*image.losses, *pages_left_out(image.series, name)))
    if format.pages:
        return image
    first = image.pixels[(0,) * len(image.batch_shape)]
    return replace(image, pixels=first, axes=image.axes[-first.ndim :])


def _count_clipped(image: Image, clipped: Pixels) -> int:
    """How many pixels have a sample that was clipped."""
    if image.channel_axis is None or not clipped.any():
        return int(np.count_nonzero(clipped))
    return int(np.count_nonzero(clipped.any(axis=-1)))


def overflow_loss(count: int, depth: Depth) -> str:
    return f"{count} pixels were clipped to {depth.white}, the top of the {depth} grey scale"


def within_levels(image: Image) -> tuple[Image, int]:
    """The image saturated to its grey scale, and how many pixels were beyond it."""
    if image.levels is None or image.pixels.max() < image.levels:
        return image, 0
    pixels, clipped = saturated(image.pixels, image.depth)
    if (holes := nodata.places(image.pixels, image.metadata.nodata)) is not None:
        pixels, clipped = np.where(holes, image.pixels, pixels), clipped & ~holes
    return replace(image, pixels=pixels), _count_clipped(image, clipped)


def _unsigned(image: Image, format: Format) -> Image:
    """The image in bool, uint8 or uint16."""
    old, pixels = image.depth, image.pixels
    if (old.dtype.kind in "bu" and old.dtype.itemsize <= 2) or old.dtype in _dtypes(format):
        return image
    source = image.source or old
    if source.dtype.kind in "bu" and source.dtype.itemsize <= 2:
        new = source
    else:
        wide = source.dtype.kind != "f" and source.dtype.itemsize > 1 and format.bits != 8
        new = Depth.of_bits(16 if wide else 8)
    action = "rounded and saturated" if old.dtype.kind == "f" else "saturated"
    if source.dtype.kind == old.dtype.kind == "f" and not ((pixels < 0) | (pixels > 1)).any():
        action, pixels = "scaled from 0..1", pixels * np.float32(new.white)
    pixels, clipped = saturated(pixels, new)
    for channel in image.alpha_channels:
        if image.source or action == "scaled from 0..1":
            pixels[..., channel] = rescaled(image.pixels[..., channel], old, new)
            clipped[..., channel] = False
    loss = (
        f"{format.label} cannot hold {old} samples: they were {action} to 0..{new.white}, "
        f"and {_count_clipped(image, clipped)} pixels were clipped; {_ADVICE}"
    )
    return _losing(image, loss, pixels=pixels, levels=new.levels)


def _with_channels(image: Image, pixels: Pixels, **changes: Any) -> Image:
    axes = image.axes.removesuffix("S")
    if pixels.shape[-1] == 1:
        return replace(image, pixels=pixels[..., 0], axes=axes, **changes)
    return replace(image, pixels=pixels, axes=axes + "S", **changes)


def _fit_extras(image: Image, format: Format) -> Image:
    """The image with no extra channel but, if the format holds it, one of straight alpha."""
    if not image.extras or (image.extras == ("alpha",) and format.alpha):
        return image
    if format.module == "jpeg2000" or (
        format.module == "jpegxl" and image.extras == ("premultiplied alpha",)
    ):
        return image
    count, white, alpha = CHANNELS[image.colour], image.depth.white, image.alpha_channels[:1]
    pixels = image.pixels[..., [*range(count), *alpha]]
    if len(image.extras) > len(alpha):
        lost = f"{len(image.extras) - len(alpha)} of {count + len(image.extras)} channels"
        image = _losing(image, f"{format.label} cannot hold {lost}; write TIFF")
    if alpha and image.extras[alpha[0] - count] == "premultiplied alpha":
        straight = pixels[..., :-1] * float(white) / np.maximum(pixels[..., -1:], 1)
        pixels[..., :-1] = saturated(straight, image.depth)[0]
        image = _losing(image, f"{format.label} has no premultiplied alpha: it was divided out")
    if alpha and format.alpha:
        return _with_channels(image, pixels, extras=("alpha",))
    if alpha:
        image = _losing(image, f"{format.label} cannot hold the alpha channel: it was left out")
    return _with_channels(image, pixels[..., :count], extras=())


def _fit_colour(image: Image, format: Format) -> Image:
    if image.colour in format.colours:
        return image
    pixels = image.pixels if image.channel_axis else image.pixels[..., None]
    colour, alpha = np.split(pixels, [CHANNELS[image.colour]], axis=-1)
    white = np.float32(image.depth.white)
    if image.colour == "grey":
        colour = colour.repeat(3, axis=-1)
    elif image.colour == "cmyk":
        light = white - colour
        colour = saturated(light[..., :3] * light[..., 3:] / white, image.depth)[0]
        loss = f"{format.label} cannot hold CMYK: it became RGB, without colour management"
        image = _losing(image, loss)
    if "rgb" in format.colours:
        return _with_channels(image, np.concatenate([colour, alpha], axis=-1), colour="rgb")
    luma = (colour * np.array([0.299, 0.587, 0.114])).sum(axis=-1, keepdims=True)
    image = _losing(image, f"{format.label} cannot hold colour: it became grey")
    return _with_channels(image, saturated(luma, image.depth)[0], colour="grey")


def _fit_depth(image: Image, format: Format) -> Image:
    old = image.depth
    if image.metadata.palette is not None:
        return image
    if format.module == "npy":
        unsaid = {
            f"the grey scale is {old}": image.levels,
            "the colours are CMYK": image.colour == "cmyk",
            "a channel is alpha": image.alpha_channels and image.format,
        }
        for fact in filter(unsaid.get, unsaid):
            image = _losing(image, f"NPY cannot record that {fact}; the values are unchanged")
        return image
    if format.bits is None and format.dtypes:
        return _fit_dtype(image, format)
    new = _stored_depth(old, image.frames.shape[-1], format)
    if new == old:
        return image
    image = replace(image, pixels=rescaled(image.pixels, old, new), levels=new.levels)
    if old.white == 1:
        return image
    return _losing(image, f"{format.label} cannot hold {old} samples: they were scaled to {new}")


def _dtypes(format: Format) -> list[DType]:
    return [np.dtype(code) for code in format.dtypes.split()]


def _fit_dtype(image: Image, format: Format) -> Image:
    """Measurements keep their values, in the narrowest type that holds them."""
    old, held = image.pixels.dtype, _dtypes(format)
    if old in held:
        return image
    if format.module == "exr" and old.kind in "bu" and old.itemsize <= 2:
        new = Depth(np.dtype(np.float32))
        loss = f"OpenEXR cannot hold {image.depth} samples: they were scaled to 0..1"
        return _losing(image, loss, pixels=rescaled(image.pixels, image.depth, new), levels=None)
    widest = max((dtype for dtype in held if dtype.kind == "f"), key=lambda dtype: dtype.itemsize)
    dtype = next((dtype for dtype in held if np.can_cast(old, dtype)), widest)
    with np.errstate(over="ignore"):
        image = replace(image, pixels=image.pixels.astype(dtype), levels=None)
    if np.can_cast(old, dtype) and old.kind != "b" and format.module != "exr":
        return image
    return _losing(image, f"{format.label} cannot hold {old} samples: they became {dtype}")


def _stored_depth(depth: Depth, channels: int, format: Format) -> Depth:
    """The nearest type of sample that the format has."""
    bilevel = depth.dtype.kind == "b"
    if format.bits == 1:
        return Depth.of_bits(1)
    if bilevel and channels == 1 and format.label in ("PNG", "TIFF", "BMP", "PNM"):
        return depth
    if depth.levels and (
        format.module in ("pnm", "dicom")
        or (depth.levels == 2**depth.bits and depth.bits in format.packs)
        or (format.module == "png" and depth.levels in (4, 16) and channels == 1)
    ):
        return depth
    if format.bits == 12 and depth.bits > 8:
        return Depth.of_bits(12)
    if bilevel or format.bits == 8:
        return Depth.of_bits(8)
    return Depth(depth.dtype)


def _fit_metadata(image: Image, format: Format) -> Image:
    metadata = image.metadata
    unheld = [key for key in LABELS if getattr(metadata, key) and key not in format.keeps]
    lost = [LABELS[key] for key in unheld]
    changes: dict[str, Any] = dict.fromkeys(unheld)
    if metadata.native.module != format.module:
        lost += metadata.native.names()
        changes["native"] = Native()
        if metadata.spacing and not {"spacing", "resolution"} & set(format.keeps):
            lost.append("the spacing")
    is_nan = metadata.nodata != metadata.nodata and image.pixels.dtype.kind == "f"
    is_beside = any(item.pattern.endswith(".aux.xml") for item in metadata.companions)
    fits = (
        format.bits is not None
        and nodata.as_sample(metadata.nodata, image.pixels.dtype) is not None
    )
    is_said = "nodata" in format.keeps or is_nan or (is_beside and fits)
    if metadata.nodata is not None and not is_said:
        lost.append(f"the meaning of {metadata.nodata} as no-data")
    if lost:
        image = _losing(image, f"not kept in {format.label}: {', '.join(lost)}")
    space = (metadata.icc or b"")[16:20]
    other_spaces = set(_PROFILE_SPACES.values()) - {_PROFILE_SPACES[image.colour]}
    if "icc" in format.keeps and space in other_spaces:
        loss = f"the ICC profile was left out: it is for {space.decode().strip()} pixels"
        image, changes["icc"] = _losing(image, f"{loss}, and these are {image.colour}"), None
    return replace(image, metadata=replace(metadata, **changes))
