"""Writing FITS: each picture under the header that it had, as far as that still holds."""

import io
import re
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from astropy.io import fits

from gpufilt.io import nodata
from gpufilt.io.errors import unwarned
from gpufilt.io.image import Image
from gpufilt.io.metadata import Metadata, Native
from gpufilt.io.samples import Depth, Pixels
from gpufilt.io.scaling import Scaling, unscaled_loss
from gpufilt.io.stacks import Stack

BLOCK = 2880
_STATISTICS = ("DATAMIN", "DATAMAX", "DATAMEAN")
_OTHER_STATISTICS = re.compile(
    r"GOOD(MIN|MAX|MEAN)|SNR(MIN|MAX|MEAN)|IRAF-(MIN|MAX)|DATA(MEDN|RMS|SKEW|KURT|P\d\d)"
)
_OF_THE_UNITS = ("BUNIT", "SATURATE", "PHOTFLAM")
_GZIP = b"\x1f\x8b\x08\0"
_ALL_ONES = 2**32 - 1


class Tiling(NamedTuple):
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
    tiling: Tiling | None = None
    before: tuple[bytes, ...] = ()
    after: tuple[bytes, ...] = ()
    """The units around it that hold none."""

    def describes_pixels(self) -> bool:
        return True

    def names(self) -> list[str]:
        has_data = any(len(unit) > _header_size(unit) for unit in (*self.before, *self.after))
        return ["the FITS headers", *["its tables"] * has_data]


def write_stacks(file: BinaryIO, *stacks: Stack) -> list[str]:
    losses, is_first = list[str](), True
    with unwarned():
        for stack in stacks:
            metadata = stack.outline.metadata
            native = metadata.native if isinstance(metadata.native, Unit) else Unit()
            for unit in native.before:
                file.write(_with_history(unit, metadata) if is_first and metadata.steps else unit)
                is_first = False
            file.writelines(_unit(stack, native, is_first, losses))
            file.writelines(native.after)
            is_first = False
    return losses


def _header_size(unit: bytes) -> int:
    end = next(at for at in range(0, len(unit), 80) if unit[at : at + 8] == b"END     ")
    return (end // BLOCK + 1) * BLOCK


def _note_steps(header: Any, metadata: Metadata) -> None:
    if metadata.steps:
        header.add_history("gpufilt " + " ".join(metadata.steps).encode("unicode_escape").decode())


def _with_history(primary: bytes, metadata: Metadata) -> bytes:
    header = fits.Header.fromstring(primary[: (size := _header_size(primary))])
    _note_steps(header, metadata)
    _update_sums(header, [primary[size:]])
    return header.tostring().encode() + primary[size:]


def _unit(stack: Stack, native: Unit, is_primary: bool, losses: list[str]) -> Iterator[bytes]:
    image, metadata = stack.outline, stack.outline.metadata
    tiling = None if is_primary else native.tiling
    # Later axes keep their numbers, and so their coordinates, when the third is projected.
    shape = image.along(native.axes if native.axes.startswith("I") else image.axes).shape
    header = fits.Header.fromstring(native.header)
    if not native.header or (is_primary != ("SIMPLE" in header) and not tiling):
        header = _new_header(image, header, is_primary)
    scaling = _scaling(stack, native, header, losses)
    header["BITPIX"] = 8 * scaling.stored.itemsize * (-1 if scaling.stored.kind == "f" else 1)
    for number in range(len(shape) + 1, header["NAXIS"] + 1):
        del header[f"NAXIS{number}"]
    header["NAXIS"] = len(shape)
    for number, side in enumerate(shape[::-1], 1):
        header.set(f"NAXIS{number}", side, after=f"NAXIS{number - 1 or ''}")

    def stored() -> Iterator[Pixels]:
        big = scaling.stored.newbyteorder(">")
        return (_samples(band, scaling, header, metadata).astype(big) for band in stack.bands())

    if metadata.checksum is None:
        as_stored = (scaling.values(scaling.samples(x), x.dtype) for x in _valid(stack))
        _update_statistics(header, as_stored, metadata, losses)
    _note_steps(header, metadata)
    _update_sums(header, map(np.ndarray.tobytes, stored()))
    if tiling:
        samples = np.concatenate(list(stored())).reshape(shape)
        yield _compressed(samples, header, tiling, losses)
        return
    yield header.tostring().encode()
    yield from map(np.ndarray.tobytes, stored())
    yield bytes(-image.pixels.size * scaling.stored.itemsize % BLOCK)


def _new_header(image: Image, old: Any, is_primary: bool) -> Any:
    kind, metadata = fits.PrimaryHDU if is_primary else fits.ImageHDU, image.metadata
    header, spacing = kind(np.zeros((1, 1), "u1"), old).header, metadata.spacing_in("mm")
    if is_primary:
        header.set("EXTEND", True, after="NAXIS2")
    for number, letter in enumerate("" if old else image.axes[::-1], 1):
        if letter in spacing:
            header[f"CDELT{number}"] = spacing[letter]
            if metadata.unit or letter == "T":
                header[f"CUNIT{number}"] = "s" if letter == "T" else "mm"
    return header


def _valid(stack: Stack) -> Iterator[Pixels]:
    for band in stack.bands():
        holes = nodata.places(band, stack.outline.metadata.nodata)
        yield band if holes is None else band[~holes]


def _scaling(stack: Stack, native: Unit, header: Any, losses: list[str]) -> Scaling:
    """The source's if it can stay; ``header`` gets what the samples mean."""
    scaling, metadata, dtype = native.scaling, stack.outline.metadata, stack.outline.pixels.dtype
    if scaling is not None and dtype.name == native.dtype:
        values = _valid(stack) if "BLANK" in header else stack.bands()
        if not (scaling.is_plain or scaling.holds(values, metadata.retoned)):
            losses.append(unscaled_loss("BSCALE and BZERO", dtype))
            scaling = None
    if scaling is None or dtype.name != native.dtype:
        scaling, half = Scaling(dtype), 2 ** (8 * dtype.itemsize - 1)
        if dtype == np.int8:  # FITS has these types by a shift alone.
            scaling = Scaling(np.dtype(np.uint8), 1, -half)
        elif dtype.kind == "u" and dtype.itemsize > 1:
            scaling = Scaling(np.dtype(f"i{dtype.itemsize}"), 1, half)
        for key in ("BSCALE", "BZERO", "BLANK"):
            header.remove(key, ignore_missing=True)
        if not scaling.is_plain:
            header["BSCALE"], header["BZERO"] = 1, scaling.intercept
    if dtype.kind != "f" and (value := nodata.as_sample(metadata.nodata, dtype)) is not None:
        header["BLANK"] = scaling.samples(np.array([value])).item()
    return scaling


def _samples(values: Pixels, scaling: Scaling, header: Any, metadata: Metadata) -> Pixels:
    if scaling.stored.kind == "f":
        return scaling.samples(nodata.as_nan(values, metadata.nodata))
    samples = scaling.samples(values)
    if (
        values.dtype.kind == "f"
        and nodata.as_sample(header.get("BLANK"), samples.dtype) is not None
    ):
        return nodata.marked(samples, np.isnan(values), header["BLANK"], Depth(samples.dtype))
    return samples


def _update_statistics(
    header: Any, valid: Iterable[Pixels], metadata: Metadata, losses: list[str]
) -> None:
    stale = [key for key in header if _OTHER_STATISTICS.fullmatch(key)]
    stale += [key for key in _OF_THE_UNITS if metadata.retoned and key in header]
    if present := [key for key in _STATISTICS if key in header]:
        finite = (band[np.isfinite(band)] for band in valid)
        rows = [
            (x.min().item(), x.max().item(), x.sum(dtype=float), x.size) for x in finite if x.size
        ]
        if rows:
            lows, highs, sums, counts = zip(*rows, strict=True)
            found = dict(
                zip(_STATISTICS, (min(lows), max(highs), sum(sums) / sum(counts)), strict=True)
            )
            header.update({key: found[key] for key in present})
        else:
            stale += present
    for key in stale:
        header.remove(key, ignore_missing=True, remove_all=True)
    if stale:
        losses.append(
            f"these cards were left out, as they were true of the input: {', '.join(stale)}"
        )


def _sum(pieces: Iterable[bytes], total: int = 0) -> int:
    """Of 32-bit words, in ones' complement."""
    rest = b""
    for piece in pieces:
        data = rest + piece
        rest = data[len(data) // 4 * 4 :]
        total += int(np.frombuffer(data, ">u4", len(data) // 4).sum(dtype=np.uint64))
    total += int.from_bytes(rest.ljust(4, b"\0"))
    return total and (total - 1) % _ALL_ONES + 1


def _update_sums(header: Any, data: Iterable[bytes]) -> None:
    """Those of Seaman, Pence and Rots; astropy would need all the data at once."""
    if "CHECKSUM" not in header and "DATASUM" not in header:
        return
    header["CHECKSUM"] = "0" * 16, "HDU checksum"
    header["DATASUM"] = str(total := _sum(data)), "data unit checksum"
    columns = []
    for byte in (_ALL_ONES - _sum([header.tostring().encode()], total)).to_bytes(4):
        digits = [ord("0") + byte // 4 + byte % 4 * (at == 0) for at in range(4)]
        for at in (0, 2):
            while not bytes(digits[at : at + 2]).isalnum():
                digits[at : at + 2] = digits[at] + 1, digits[at + 1] - 1
        columns.append(digits)
    text = bytes(digit for row in zip(*columns, strict=True) for digit in row).decode()
    header["CHECKSUM"] = text[-1] + text[:-1]  # It starts a byte before a word of its card.


def _compressed(samples: Pixels, header: Any, tiling: Tiling, losses: list[str]) -> bytes:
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
    whole, start = io.BytesIO(), int(time.time())
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(whole, output_verify="ignore", checksum=False)
    data = whole.getvalue()[BLOCK:]
    for second in range(start, int(time.time()) + 1):  # gzip notes the time in every tile.
        data = data.replace(_GZIP + second.to_bytes(4, "little"), _GZIP + bytes(4))
    return data
