"""The DICOM data set of a result: a new instance, derived from that of the source."""

import copy
import hashlib
import uuid
from typing import Any

import numpy as np
import pydicom
from pydicom import uid
from pydicom.pixels import compress
from pydicom.valuerep import DSfloat

from gpufilt.core.dtypes import limits
from gpufilt.io import nodata
from gpufilt.io.dicom_elements import Elements, holder
from gpufilt.io.errors import RefusalError
from gpufilt.io.image import Image
from gpufilt.io.samples import Depth, Pixels, rescaled
from gpufilt.io.scaling import Scaling

_TRANSFORMATION = "PixelValueTransformationSequence"
_OF_THE_INPUT = {
    "IconImageSequence": "the icon",
    "HistogramSequence": "the histogram",
    **dict.fromkeys(("DigitalSignaturesSequence", "MACParametersSequence"), "the signatures"),
    **dict.fromkeys(
        ("SmallestPixelValueInSeries", "LargestPixelValueInSeries"), "the series' extremes"
    ),
}
_OF_THE_CODING = (
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
    "EncapsulatedPixelDataValueTotalLength",
)
_OF_THE_TONES = (
    "WindowCenter",
    "WindowWidth",
    "WindowCenterWidthExplanation",
    "VOILUTSequence",
    "FrameVOILUTSequence",
    "ModalityLUTSequence",
    "RealWorldValueMappingSequence",
)
_OF_EACH_FRAME = ("PerFrameFunctionalGroupsSequence", "GridFrameOffsetVector", "FrameTimeVector")


def derived(image: Image, losses: list[str]) -> Any:
    native = image.metadata.native
    if isinstance(native, Elements):
        dataset = copy.deepcopy(native.dataset)
        _drop_stale(dataset, image, losses)
    else:
        native, dataset = Elements(), _secondary_capture(image)
    samples, syntax = _stored(image, native, dataset, losses), dataset.file_meta.TransferSyntaxUID
    if syntax.is_compressed:
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    _set_pixels(dataset, samples, image)
    if syntax == uid.RLELossless and samples.dtype.kind != "f" and samples.itemsize <= 2:
        compress(dataset, syntax, encoding_plugin="pydicom", generate_instance_uid=False)
    _mark_derived(dataset, image.metadata.steps, hashlib.sha256(samples.tobytes()).hexdigest())
    return dataset


def _uid(*parts: object) -> str:
    """Made of a UUID, as the standard allows, and the same for the same parts."""
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, ascii(parts)).int}"


def _mark_derived(dataset: Any, steps: tuple[str, ...], digest: str) -> None:
    old = dataset.get("SOPInstanceUID")
    if old and "SOPClassUID" in dataset:
        source = pydicom.Dataset()
        source.ReferencedSOPClassUID, source.ReferencedSOPInstanceUID = dataset.SOPClassUID, old
        dataset.SourceImageSequence = [source]
    dataset.SOPInstanceUID = _uid("instance", str(old), steps, digest)
    dataset.SeriesInstanceUID = _uid(
        "series", str(dataset.get("SeriesInstanceUID") or digest), steps
    )
    dataset.StudyInstanceUID = dataset.get("StudyInstanceUID") or _uid("study", digest)
    dataset.SOPClassUID = dataset.get("SOPClassUID") or uid.SecondaryCaptureImageStorage
    dataset.file_meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID
    kinds = dataset.get("ImageType") or ["DERIVED", "SECONDARY"]
    dataset.ImageType = ["DERIVED", *([] if isinstance(kinds, str) else kinds[1:])]
    for element in dataset.iterall() if "SharedFunctionalGroupsSequence" in dataset else ():
        if element.keyword == "FrameType" and element.VM > 1:
            element.value = ["DERIVED", *element.value[1:]]
    if steps:
        text = "gpufilt " + " ".join(steps).encode("unicode_escape").decode()
        dataset.DerivationDescription = "; ".join(
            filter(None, (dataset.get("DerivationDescription"), text))
        )[-1024:]
    dataset.preamble = bytes(128)  # It may be a TIFF header, which points to the old pixels.


def _drop_stale(dataset: Any, image: Image, losses: list[str]) -> None:
    names = [name for key, name in _OF_THE_INPUT.items() if dataset.pop(key, None) is not None]
    for key in _OF_THE_CODING:
        dataset.pop(key, None)
    if image.metadata.retoned:
        groups = (dataset.get(f"{x}FunctionalGroupsSequence") or () for x in ("Shared", "PerFrame"))
        for own in (dataset, *(group for found in groups for group in found)):
            if [key for key in _OF_THE_TONES if own.pop(key, None) is not None]:
                names.append("the display window and the tables of values")
        for own in (holder(dataset, frame, _TRANSFORMATION) for frame in range(len(image.frames))):
            if "RescaleIntercept" in own:
                own.RescaleType = "US"  # unspecified: they are Hounsfield units no more
    if image.metadata.had_palette:
        for element in [x for x in dataset if "PaletteColorLookupTable" in x.keyword]:
            del dataset[element.tag]
    if len(image.frames) != int(dataset.get("NumberOfFrames") or 1):
        for key in _OF_EACH_FRAME:
            if dataset.get(key):
                dataset[key].value = list(dataset[key].value)[: len(image.frames)]
    if names:
        losses.append(
            f"not kept, as they were true of the input: {', '.join(dict.fromkeys(names))}"
        )


def _secondary_capture(image: Image) -> Any:
    dataset, spacing = pydicom.Dataset(), image.metadata.spacing_in("mm")
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    dataset.SOPClassUID = uid.SecondaryCaptureImageStorage
    if len(image.frames) > 1:
        kinds = {
            (1, True): uid.MultiFrameGrayscaleByteSecondaryCaptureImageStorage,
            (1, False): uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage,
        }
        form = (image.frames.shape[-1], image.pixels.itemsize == 1)
        dataset.SOPClassUID = kinds.get(form, uid.MultiFrameTrueColorSecondaryCaptureImageStorage)
    dataset.Modality, dataset.ConversionType = "OT", "WSD"
    for key in (
        "PatientName",
        "PatientID",
        "StudyDate",
        "StudyTime",
        "StudyID",
        "SeriesNumber",
        "InstanceNumber",
    ):
        setattr(dataset, key, None)
    if image.metadata.unit and {"X", "Y"} <= spacing.keys():
        dataset.PixelSpacing = [_decimal(spacing[letter]) for letter in "YX"]
        if "Z" in spacing:
            dataset.SpacingBetweenSlices = _decimal(spacing["Z"])
    return dataset


def _decimal(value: float) -> Any:
    return DSfloat(f"{value:.9g}")


def _stored(image: Image, native: Elements, dataset: Any, losses: list[str]) -> Pixels:
    """The samples; ``dataset`` gets what they mean."""
    frames, metadata, scalings = image.frames, image.metadata, native.scalings[: len(image.frames)]
    if frames.dtype.kind == "b":
        frames = rescaled(frames, image.depth, Depth.of_bits(8))
    holes = nodata.places(frames, metadata.nodata)
    if image.mask is not None and image.mask.size == frames.size and image.source:
        holes = ~image.mask.reshape(frames.shape)
    valid = [x if holes is None else x[~holes[at]] for at, x in enumerate(frames)]
    if frames.shape[-1] > 1:
        if frames.dtype.kind != "u":
            raise RefusalError(
                f"DICOM holds no colour in {frames.dtype}; end with rescale:dtype=uint8"
            )
        return frames
    is_same = bool(scalings) and repr(metadata.nodata) == repr(native.padding)
    is_wanted = not image.source or frames.dtype.kind != "f"  # unless a step has made floats
    if is_same and is_wanted and _hold(scalings, valid, metadata.retoned):
        samples = np.stack([own.samples(x) for own, x in zip(scalings, frames, strict=True)])
        if native.padding is None:
            return samples
        padding = scalings[0].samples(np.array([native.padding])).item()  # Rounding may meet it.
        return nodata.marked(samples, holes, padding, Depth(samples.dtype))
    scaling = _fitted(np.concatenate([x.ravel() for x in valid]), holes is not None, losses)
    for frame in range(len(frames)):
        own = holder(dataset, frame, _TRANSFORMATION)
        if not scaling.is_plain or "RescaleSlope" in own:
            own.RescaleSlope, own.RescaleIntercept = (
                _decimal(scaling.slope),
                _decimal(scaling.intercept),
            )
            own.RescaleType = own.get("RescaleType") or (
                "HU" if dataset.get("Modality") == "CT" else "US"
            )
    for key in ("PixelPaddingValue", "PixelPaddingRangeLimit"):
        dataset.pop(key, None)
    if frames.dtype.kind == "f":  # Infinities saturate, and NaN becomes the least.
        ends = scaling.values(np.array(limits(scaling.stored)), np.dtype(float))
        frames = np.clip(np.nan_to_num(frames.astype(float), nan=ends[0]), *ends)
    samples = scaling.samples(frames)
    if holes is not None:
        padding = limits(scaling.stored)[0]
        dataset.add_new("PixelPaddingValue", "SS" if padding else "US", padding)
        return np.where(holes, scaling.stored.type(padding), samples)
    return samples


def _hold(scalings: tuple[Scaling, ...], frames: list[Pixels], retoned: bool) -> bool:
    if len(set(scalings)) == 1:
        return scalings[0].holds(frames, retoned)
    return all(own.holds([x], retoned) for own, x in zip(scalings, frames, strict=True))


def _fitted(values: Pixels, has_holes: bool, losses: list[str]) -> Scaling:
    """The most exact in 16 bits. With holes, the least sample is left free for them."""
    if values.dtype.kind != "f" and values.itemsize <= 2 and not has_holes:
        return Scaling(values.dtype)
    finite = values[np.isfinite(values)]
    if finite.size < values.size:
        losses.append("DICOM holds no NaN or infinity: they became its least or greatest value")
    low, high = (finite.min().item(), finite.max().item()) if finite.size else (0, 0)
    if (
        (values.dtype.kind != "f" or not (finite % 1).any())
        and high - low < 65535
        and abs(low) < 1e9
    ):
        if -32768 < low and high < 32768:  # noqa: SIM300
            return Scaling(np.dtype(np.int16))
        return Scaling(np.dtype(np.uint16), 1, low - 1)
    slope = float(_decimal((high - low) / 65532 or 1))
    losses.append(
        f"DICOM cannot hold {values.dtype} samples: they were rounded to steps of {slope:.3g}"
    )
    return Scaling(np.dtype(np.uint16), slope, float(_decimal(low - 2 * slope)))


def _set_pixels(dataset: Any, samples: Pixels, image: Image) -> None:
    count, dataset.Rows, dataset.Columns, dataset.SamplesPerPixel = samples.shape
    if count > 1 or "NumberOfFrames" in dataset:
        dataset.NumberOfFrames = count
    bits, is_signed = 8 * samples.itemsize, samples.dtype.kind == "i"
    if samples.shape[-1] > 1:
        dataset.PhotometricInterpretation = "RGB"
        dataset.PlanarConfiguration = dataset.get("PlanarConfiguration") or 0
    elif dataset.get("PhotometricInterpretation") not in ("MONOCHROME1", "PALETTE COLOR"):
        dataset.PhotometricInterpretation = "MONOCHROME2"
        dataset.pop("PlanarConfiguration", None)
    is_little = dataset.file_meta.TransferSyntaxUID.is_little_endian
    ordered = np.moveaxis(samples, -1, 1) if dataset.get("PlanarConfiguration") else samples
    data = ordered.astype(samples.dtype.newbyteorder("<" if is_little else ">")).tobytes()
    if samples.dtype.kind == "f":
        setattr(dataset, "FloatPixelData" if bits == 32 else "DoubleFloatPixelData", data)
        return
    low, high = int(samples.min()), int(samples.max())
    used = (
        dataset.get("BitsStored", image.depth.bits)
        if dataset.get("BitsAllocated", bits) == bits
        else bits
    )
    if used > bits or max(high.bit_length(), (~low).bit_length() * (low < 0)) + is_signed > used:
        used = bits
    dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = bits, used, used - 1
    dataset.PixelRepresentation = int(is_signed)
    dataset.add_new("PixelData", "OW" if bits > 8 else "OB", data + bytes(len(data) % 2))
    for key, value in (("SmallestImagePixelValue", low), ("LargestImagePixelValue", high)):
        if dataset.pop(key, None) is not None and bits <= 16:
            dataset.add_new(key, "SS" if is_signed else "US", value)
