"""Reading DICOM, through pydicom. ``dicom_writer`` derives the result from the same data set."""

import copy
import io
from contextlib import suppress
from dataclasses import replace
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import pydicom
from pydicom import uid
from pydicom.encaps import generate_frames
from pydicom.pixels import apply_color_lut, pixel_array

from gpufilt.io.dicom_elements import Elements, height_of, holder
from gpufilt.io.dicom_writer import derived
from gpufilt.io.errors import RefusalError, check_size, truncated, unwarned
from gpufilt.io.extents import announce_pictures
from gpufilt.io.formats import Source, Target
from gpufilt.io.image import Image
from gpufilt.io.metadata import Metadata, known_spacing
from gpufilt.io.samples import Depth, Pixels
from gpufilt.io.scaling import Scaling

PIXEL_ELEMENTS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
# For these pydicom needs further packages, or takes Pillow, which cuts deep colour to 8 bits.
_OUR_DECODERS = {
    **dict.fromkeys((uid.JPEGLSLossless, uid.JPEGLSNearLossless), "jpegls_decode"),
    **dict.fromkeys((uid.JPEGLossless, uid.JPEGLosslessSV1, uid.JPEGExtended12Bit), "jpeg_decode"),
    **dict.fromkeys((uid.JPEG2000Lossless, uid.JPEG2000), "jpeg2k_decode"),
    **dict.fromkeys((uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL, uid.HTJ2K), "jpeg2k_decode"),
}


def read(file: BinaryIO, source: Source) -> Image:
    with unwarned():
        return _read(io.BytesIO(file.read()), source)


def _read(file: BinaryIO, source: Source) -> Image:
    dataset = pydicom.dcmread(file, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        is_implicit = dataset.original_encoding[0]
        dataset.file_meta.TransferSyntaxUID = (
            uid.ImplicitVRLittleEndian if is_implicit else uid.ExplicitVRLittleEndian
        )
    if "Columns" not in dataset or not any(name in dataset for name in PIXEL_ELEMENTS):
        if "Rows" in dataset:
            raise truncated("it ends before its pixels")
        if "SOPClassUID" not in dataset and "MediaStorageSOPClassUID" not in dataset.file_meta:
            raise RefusalError("the content is not DICOM or any other format that can be read")
        raise RefusalError(
            "this DICOM object has no pixels: it is a report, a plan, an index, or cut short"
        )
    count = int(dataset.get("NumberOfFrames") or 1)
    check_size(dataset.Columns, dataset.Rows, count, source.max_pixels)
    is_scaled = "RescaleSlope" in holder(dataset, 0, "PixelValueTransformationSequence")
    channels = 3 if "RedPaletteColorLookupTableData" in dataset else dataset.get("SamplesPerPixel")
    bits = 32 if is_scaled else dataset.get("BitsAllocated", 16)
    announce_pictures(count, dataset.Rows, dataset.Columns, channels or 1, bits)
    samples = _samples(dataset, count)
    for name in PIXEL_ELEMENTS:
        dataset.pop(name, None)
    for element in list(dataset.elements()):  # Some lack the types that their syntax promises.
        if element.VR is None and not dataset.file_meta.TransferSyntaxUID.is_implicit_VR:
            dataset[element.tag] = dataset[element.tag]
    losses, had_palette = [], dataset.get("PhotometricInterpretation") == "PALETTE COLOR"
    if had_palette := had_palette and source.palette == "colours":
        samples = apply_color_lut(samples[..., 0], dataset)[..., :3]
    if "ModalityLUTSequence" in dataset:
        losses.append("the stored values were filtered: its modality table cannot be inverted")
    scalings = tuple(_scaling(dataset, frame, samples) for frame in range(count))
    dtype = np.result_type(*{own.dtype(samples) for own in set(scalings)})
    pixels = np.stack([own.values(x, dtype) for own, x in zip(scalings, samples, strict=True)])
    value, mask = _padding(dataset, samples, scalings, dtype)
    depth = Depth(dtype)
    if dtype.kind == "u" and not had_palette and all(own.is_plain for own in scalings):
        depth = (
            Depth(dtype, 2**dataset.BitsStored)
            if dataset.BitsStored < min(8 * dtype.itemsize, 17)
            else depth
        )
    axis, spacing = _geometry(dataset, count)
    native = Elements(copy.copy(dataset), scalings, value)
    metadata = Metadata(
        nodata=value, native=native, spacing=spacing, unit="mm", had_palette=had_palette
    )
    levels = depth.levels if depth.levels and pixels.max() < depth.levels else None
    image = Image.from_frames(pixels, levels=levels, metadata=metadata, losses=tuple(losses))
    image = replace(image, axes=image.axes.replace("I", axis))
    return image if mask is None else image.masked_by(mask)


def _samples(dataset: Any, count: int) -> Pixels:
    """As (frames, rows, columns, channels), with colour as RGB."""
    syntax, shape = dataset.file_meta.TransferSyntaxUID, (count, dataset.Rows, dataset.Columns, -1)
    is_grey = dataset.get("SamplesPerPixel", 1) == 1
    if syntax not in _OUR_DECODERS or (syntax == uid.JPEGExtended12Bit and not is_grey):
        try:
            samples = pixel_array(dataset, allow_excess_frames=False)
        except ValueError as error:
            if "less than expected" in str(error):
                raise truncated("it ends before its last row") from None
            raise
        return samples.astype(samples.dtype.newbyteorder("="), copy=False).reshape(shape)
    decode = getattr(imagecodecs, _OUR_DECODERS[syntax])
    frames = [decode(x) for x in generate_frames(dataset.PixelData, number_of_frames=count)]
    dtype = np.dtype(f"{'ui'[dataset.PixelRepresentation]}{dataset.BitsAllocated // 8}")
    spare = dataset.BitsAllocated - dataset.BitsStored  # Shifting back spreads the sign.
    samples = (np.stack(frames).astype(dtype) << spare >> spare).reshape(shape)
    if dataset.PhotometricInterpretation == "YBR_FULL":
        return pydicom.pixels.convert_color_space(samples, "YBR_FULL", "RGB")
    return samples


def _scaling(dataset: Any, frame: int, samples: Pixels) -> Scaling:
    own = holder(dataset, frame, "PixelValueTransformationSequence")
    if samples.shape[-1] > 1:
        return Scaling(samples.dtype)
    return Scaling(
        samples.dtype, float(own.get("RescaleSlope") or 1), float(own.get("RescaleIntercept") or 0)
    )


def _padding(
    dataset: Any, samples: Pixels, scalings: tuple[Scaling, ...], dtype: np.dtype
) -> tuple[float | None, Pixels | None]:
    """The no-data value, or for a range of them a mask."""
    ends = [dataset.get(name) for name in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    known = [end for end in ends if isinstance(end, int)]
    if not known or samples.shape[-1] > 1:
        return None, None
    low, high = sorted(
        np.array([known[0], known[-1]]).astype(samples.dtype)
    )  # Its sign may be lost.
    if low != high or len(set(scalings)) > 1:
        return None, (samples < low) | (samples > high)
    if dtype.kind == "f":
        return scalings[0].values(np.array([low]), dtype).item(), None
    return int(low) + int(scalings[0].intercept), None


def _geometry(dataset: Any, count: int) -> tuple[str, dict[str, float]]:
    """The letter of the frames' axis, and the spacing."""
    measures, steps = holder(dataset, 0, "PixelMeasuresSequence"), dict[str, Any]()
    with suppress(TypeError, ValueError):
        steps["Y"], steps["X"] = measures.get("PixelSpacing") or dataset.get("ImagerPixelSpacing")
    steps["Z"] = measures.get("SpacingBetweenSlices") or measures.get("SliceThickness")
    if count == 1:
        return "I", known_spacing(steps)
    if "FrameTime" in dataset or "FrameTimeVector" in dataset:
        return "T", known_spacing(steps | {"T": float(dataset.get("FrameTime") or 0) / 1000})
    heights = dataset.get("GridFrameOffsetVector") or [
        height_of(dataset, frame) for frame in range(count)
    ]
    gaps = np.diff(np.array(heights, float))
    if (gaps > 0).all() or (gaps < 0).all():
        return "Z", known_spacing(steps | {"Z": np.median(gaps)})
    return "I", known_spacing(steps)


def write(file: BinaryIO, image: Image, target: Target) -> list[str]:
    losses: list[str] = []
    whole = io.BytesIO()
    with unwarned():
        pydicom.dcmwrite(whole, derived(image, losses), enforce_file_format=True)
    file.write(whole.getbuffer())
    return losses
