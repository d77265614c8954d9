"""FITS, through astropy. Tables and other units that are no pictures are copied as they are."""

import io
import math
import re
from dataclasses import dataclass, replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from astropy.io import fits

from gpufilt.io import nodata
from gpufilt.io.errors import RefusalError, check_size, too_large, truncated, unwarned
from gpufilt.io.formats import Source, Target
from gpufilt.io.image import Image
from gpufilt.io.metadata import Metadata, Native, known_spacing
from gpufilt.io.samples import Depth, Pixels
from gpufilt.io.scaling import Scaling, unscaled_loss

_BLOCK = 2880
_FLAGS = ("DQ", "MASK", "FLAGS", "BPM")
_STATISTICS: dict[str, Any] = {"DATAMIN": np.min, "DATAMAX": np.max, "DATAMEAN": np.mean}
_OTHER_STATISTICS = re.compile(
    r"GOOD(MIN|MAX|MEAN)|SNR(MIN|MAX|MEAN)|IRAF-(MIN|MAX)|DATA(MEDN|RMS|SKEW|KURT|P\d\d)"
)
_OF_THE_UNITS = ("BUNIT", "SATURATE", "PHOTFLAM")


class _Tiling(NamedTuple):
    compression: str
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Unit(Native):
    """A header and data unit that holds a picture."""

    module = "fits"
    header: str = ""
    axes: str = ""
    scaling: Scaling | None = None
    dtype: str = ""
    """That its values were given in."""
    tiling: _Tiling | None = None
    before: tuple[bytes, ...] = ()
    after: tuple[bytes, ...] = ()
    """The units around it that hold none."""

    def describes_pixels(self) -> bool:
        return True

    def names(self) -> list[str]:
        has_data = any(len(unit) > _header_size(unit) for unit in (*self.before, *self.after))
        return ["the FITS headers", *["its tables"] * has_data]


def read(file: BinaryIO, source: Source) -> Image:
    data = file.read()
    with unwarned(), fits.open(io.BytesIO(data), do_not_scale_image_data=True, uint=False) as units:
        pictures = [
            unit for unit in units if unit.is_image and len(unit.shape) > 1 and all(unit.shape)
        ]
        pictures = [unit for unit in pictures if unit.name not in _FLAGS] or pictures
        if (total := sum(math.prod(unit.shape) for unit in pictures)) > source.max_pixels:
            raise too_large(f"{total} pixels", source.max_pixels)
        images, waiting, losses, end = [], list[bytes](), [], 0
        for index, unit in enumerate(units):
            place = units.fileinfo(index)
            end = place["datLoc"] + place["datSpan"]
            # The last block's padding may be missing.
            size = 0 if isinstance(unit, fits.CompImageHDU) else unit.size
            if len(data) < max(end - _BLOCK + 1, place["datLoc"] + size):
                raise truncated(f"it has {len(data)} of its {end} bytes")
            if any(unit is picture for picture in pictures):
                images.append(_picture(unit, tuple(waiting), source))
                waiting = []
                continue
            waiting.append(data[place["hdrLoc"] : end].ljust(end - place["hdrLoc"], b"\0"))
            if unit.is_image and len(unit.shape) > 1 and all(unit.shape):
                losses.append(f"the extension {unit.name} holds flags, and was not filtered")
    if data[end : end + 8] == b"XTENSION":
        raise truncated("it ends in the header of an extension")
    if not images:
        raise RefusalError("it holds tables or spectra, and no array of two or more axes")
    native = replace(images[-1].metadata.native, after=tuple(waiting))  # type: ignore[call-arg]
    images[-1] = replace(images[-1], metadata=replace(images[-1].metadata, native=native))
    return replace(images[0], others=tuple(images[1:]), losses=tuple(losses))


def _picture(unit: Any, before: tuple[bytes, ...], source: Source) -> Image:
    header = unit.header.copy()
    check_size(unit.shape[-1], unit.shape[-2], math.prod(unit.shape[:-2]), source.max_pixels)
    samples = unit.data.astype(unit.data.dtype.newbyteorder("="))
    scaling = Scaling(samples.dtype, header.get("BSCALE", 1), header.get("BZERO", 0))
    dtype = scaling.dtype()
    pixels, value = scaling.values(samples, dtype), math.nan if dtype.kind == "f" else None
    if (
        samples.dtype.kind != "f"
        and (blank := nodata.as_sample(header.get("BLANK"), samples.dtype)) is not None
    ):
        if dtype.kind == "f":
            pixels[samples == blank] = np.nan
        else:
            value = scaling.values(np.array([blank]), dtype).item()
    axes, tiling = "ZYX"[-pixels.ndim :].rjust(pixels.ndim, "I"), None
    if isinstance(unit, fits.CompImageHDU):
        tiling = _Tiling(unit.compression_type, tuple(map(int, unit.tile_shape)))
    native = Unit(header.tostring(), axes, scaling, dtype.name, tiling, before)
    return Image(
        pixels, axes, metadata=Metadata(nodata=value, native=native, spacing=_spacing(header))
    )


def _spacing(header: Any) -> dict[str, float]:
    """In the units of its world coordinates."""
    steps = {}
    for number, letter in enumerate("XYZ"[: header["NAXIS"]], 1):
        column = known_spacing({str(row): header.get(f"CD{row}_{number}") for row in (1, 2, 3)})
        steps[letter] = math.hypot(*column.values()) or header.get(f"CDELT{number}")
    return known_spacing(steps)


def write(file: BinaryIO, image: Image, target: Target) -> list[str]:
    losses, is_first = list[str](), True
    with unwarned():
        for series in image.series:
            native = series.metadata.native
            native = native if isinstance(native, Unit) else Unit()
            for unit in native.before:
                file.write(_with_history(unit, series.metadata) if is_first else unit)
                is_first = False
            file.writelines((_unit(series, native, is_first, losses), *native.after))
            is_first = False
    return losses


def _header_size(unit: bytes) -> int:
    end = next(at for at in range(0, len(unit), 80) if unit[at : at + 8] == b"END     ")
    return (end // _BLOCK + 1) * _BLOCK


def _note_steps(header: Any, metadata: Metadata) -> None:
    if metadata.steps:
        header.add_history("gpufilt " + " ".join(metadata.steps).encode("unicode_escape").decode())


def _with_history(primary: bytes, metadata: Metadata) -> bytes:
    header = fits.Header.fromstring(primary[: (size := _header_size(primary))])
    _note_steps(header, metadata)
    return _summed(header, primary[size:]) if metadata.steps else primary


def _summed(header: Any, data: bytes) -> bytes:
    """A unit, with the checksums that its header has made right."""
    if "CHECKSUM" in header or "DATASUM" in header:
        kind = fits.PrimaryHDU if "SIMPLE" in header else fits.ImageHDU
        unit = kind.fromstring(
            header.tostring().encode() + data, do_not_scale_image_data=True, uint=False
        )
        unit.add_checksum(when="checksum")  # Its own comment would hold the time.
        header = unit.header
    return header.tostring().encode() + data


def _unit(image: Image, native: Unit, is_primary: bool, losses: list[str]) -> bytes:
    pixels, metadata = image.pixels, image.metadata
    if native.axes.startswith("I"):  # Later axes keep their numbers, and so their coordinates.
        pixels = image.along(native.axes)
    header = fits.Header.fromstring(native.header)
    is_tiled = native.tiling is not None and not is_primary
    if not native.header or (is_primary != ("SIMPLE" in header) and not is_tiled):
        blank = (fits.PrimaryHDU if is_primary else fits.ImageHDU)(np.zeros((1, 1), "u1"), header)
        header = blank.header
        for number, letter in enumerate(image.axes[::-1] * (not native.header), 1):
            if letter in metadata.spacing:
                header[f"CDELT{number}"] = metadata.spacing_in("mm")[letter]
                if metadata.unit or letter == "T":
                    header[f"CUNIT{number}"] = "s" if letter == "T" else "mm"
    holes = nodata.places(pixels, metadata.nodata)
    valid = pixels if holes is None else pixels[~holes]
    samples = _stored(pixels, valid, holes, header, native, metadata, losses)
    header["BITPIX"] = 8 * samples.itemsize * (-1 if samples.dtype.kind == "f" else 1)
    for number in range(samples.ndim + 1, header["NAXIS"] + 1):
        del header[f"NAXIS{number}"]
    header["NAXIS"] = samples.ndim
    for number, side in enumerate(samples.shape[::-1], 1):
        header.set(f"NAXIS{number}", side, after=f"NAXIS{number - 1 or ''}")
    if metadata.checksum is None:
        if samples.dtype.kind != pixels.dtype.kind == "f" and native.scaling:  # as they are stored
            valid = native.scaling.values(native.scaling.samples(valid), valid.dtype)
        _update_statistics(header, valid, metadata, losses)
    _note_steps(header, metadata)
    data = samples.astype(samples.dtype.newbyteorder(">")).tobytes()
    plain = _summed(header, data + bytes(-len(data) % _BLOCK))
    if native.tiling is None or is_primary:
        return plain
    header = fits.Header.fromstring(plain[: _header_size(plain)])  # Its sums are of the plain data.
    return _compressed(samples, header, native.tiling, losses)


def _stored(
    pixels: Pixels,
    valid: Pixels,
    holes: Pixels | None,
    header: Any,
    native: Unit,
    metadata: Metadata,
    losses: list[str],
) -> Pixels:
    """The samples; ``header`` gets what they mean."""
    scaling, dtype = native.scaling, pixels.dtype
    is_kept = (
        scaling is not None
        and dtype.name == native.dtype
        and scaling.holds([valid], metadata.retoned)
    )
    if is_kept and scaling and holes is not None and dtype.kind == "f" != scaling.stored.kind:
        is_kept = "BLANK" in header
    if scaling is None or not is_kept:
        if scaling is not None and dtype.name == native.dtype:
            losses.append(unscaled_loss("BSCALE and BZERO", dtype))
        scaling = Scaling(dtype)
        if dtype.kind == ("i" if dtype.itemsize == 1 else "u"):  # FITS has these by a shift alone.
            half, is_byte = 2 ** (8 * dtype.itemsize - 1), dtype.itemsize == 1
            scaling = Scaling(
                np.dtype("u1" if is_byte else f"i{dtype.itemsize}"), 1, -half if is_byte else half
            )
        for key in ("BSCALE", "BZERO", "BLANK"):
            header.remove(key, ignore_missing=True)
        if not scaling.is_plain:
            header["BSCALE"], header["BZERO"] = 1, scaling.intercept
    samples = scaling.samples(pixels)
    if samples.dtype.kind == "f":
        return samples if holes is None else np.where(holes, np.nan, samples)
    if dtype.kind == "f" and "BLANK" in header:
        return nodata.marked(samples, holes, header["BLANK"], Depth(samples.dtype))
    if dtype.kind != "f" and (value := nodata.as_sample(metadata.nodata, dtype)) is not None:
        header["BLANK"] = scaling.samples(np.array([value])).item()
    return samples


def _update_statistics(header: Any, valid: Pixels, metadata: Metadata, losses: list[str]) -> None:
    stale = [key for key in header if _OTHER_STATISTICS.fullmatch(key)]
    stale += [key for key in _OF_THE_UNITS if metadata.retoned and key in header]
    for key in _STATISTICS.keys() & set(header):
        finite = valid[np.isfinite(valid)]
        if finite.size:
            header[key] = _STATISTICS[key](finite).item()
        else:
            stale.append(key)
    for key in stale:
        header.remove(key, ignore_missing=True, remove_all=True)
    if stale:
        losses.append(
            f"these cards were left out, as they were true of the input: {', '.join(stale)}"
        )


def _compressed(samples: Pixels, header: Any, tiling: _Tiling, losses: list[str]) -> bytes:
    """Always without loss, which for floats leaves only gzip."""
    kind = tiling.compression
    is_beyond = kind == "PLIO_1" and not 0 <= samples.min() <= samples.max() < 2**24
    if kind[:4] not in ("GZIP", "NOCO") and (
        samples.dtype.kind == "f" or samples.itemsize > 4 or is_beyond
    ):
        losses.append(f"its tiles are GZIP_2 now: {kind} would have changed the values")
        kind = "GZIP_2"
    tile = tuple(map(min, tiling.shape[-samples.ndim :], samples.shape))
    unit = fits.CompImageHDU(
        samples, header, compression_type=kind, tile_shape=tile, quantize_level=0
    )
    unit.header = header  # It has dropped the scale, and rewritten the first cards.
    whole = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(whole, output_verify="ignore", checksum=False)
    return whole.getvalue()[_BLOCK:]
