"""Making and decoding image files without any of gpufilt's code."""

import struct
import zlib

import cv2
import imagecodecs
import numpy as np
import PIL.Image
import PIL.ImageOps
import PIL.ImageSequence
import tifffile

ADAM7 = [
    (0, 0, 8, 8),
    (0, 4, 8, 8),
    (4, 0, 8, 4),
    (0, 2, 4, 4),
    (2, 0, 4, 2),
    (0, 1, 2, 2),
    (1, 0, 2, 1),
]
ORIENTATIONS = {
    1: lambda stored: stored,
    2: np.fliplr,
    3: lambda stored: np.rot90(stored, 2),
    4: np.flipud,
    5: lambda stored: stored.swapaxes(0, 1),
    6: lambda stored: np.rot90(stored, -1),
    7: lambda stored: np.rot90(stored, 2).swapaxes(0, 1),
    8: np.rot90,
}


def profile(space=b"RGB ", size=200):
    """Enough of an ICC profile to be carried along."""
    return size.to_bytes(4) + bytes(12) + space + (bytes(range(251)) * size)[: size - 20]


def png_chunk(kind, data=b""):
    return len(data).to_bytes(4) + kind + data + zlib.crc32(kind + data).to_bytes(4)


def png_file(samples, bits, colour_type, interlaced=False, chunks=(), size=None, spare=b""):
    """A PNG of (rows, columns, channels) whose rows take the five filters in turn."""
    passes = [samples[y::dy, x::dx] for y, x, dy, dx in ADAM7] if interlaced else [samples]
    rows = b"".join(_png_rows(part, bits) for part in passes if part.size)
    stream, (height, width) = zlib.compress(rows + spare), size or samples.shape[:2]
    header = struct.pack(">IIBBBBB", width, height, bits, colour_type, 0, 0, interlaced)
    halves = [(b"IDAT", stream[:5]), (b"IDAT", stream[5:])]
    chunks = [(b"IHDR", header), *chunks, *halves, (b"IEND", b"")]
    return b"\x89PNG\r\n\x1a\n" + b"".join(png_chunk(*chunk) for chunk in chunks)


def _png_rows(samples, bits):
    digits = samples.astype(int)[..., None] >> np.arange(bits)[::-1] & 1
    rows = np.packbits(digits.reshape(len(samples), -1), axis=1).astype(int)
    step = max(samples.shape[-1] * bits // 8, 1)
    padded = np.pad(rows, [(1, 0), (step, 0)])
    left, up, corner = padded[1:, :-step], padded[:-1, step:], padded[:-1, :-step]
    near = np.stack([left, up, corner])
    paeth = np.choose(np.abs(left + up - corner - near).argmin(axis=0), near)
    guesses = [0 * rows, left, up, (left + up) // 2, paeth]
    kinds = [(row + 2) % 5 for row in range(len(rows))]
    return b"".join(
        bytes([kind]) + (rows[row] - guesses[kind][row]).astype(np.uint8).tobytes()
        for row, kind in enumerate(kinds)
    )


def bmp_file(width, height, bits, compression, table, data):
    info = struct.pack("<IiiHHI20x", 40, width, height, 1, bits, compression) + table
    return struct.pack("<2sI4xI", b"BM", 0, 14 + len(info)) + info + data


def pictures(path):
    """Each page as a viewer shows it: (rows, columns, channels), with integers scaled to 0..1."""
    if path.suffix == ".png":
        return [_unit(imagecodecs.png_decode(path.read_bytes()))]
    if path.suffix in (".tif", ".tiff"):
        with tifffile.TiffFile(path) as tiff:
            return [_tiff_page(path, index, page) for index, page in enumerate(tiff.pages)]
    if path.suffix in (".pbm", ".pgm", ".ppm"):
        return [_unit(np.atleast_3d(cv2.imread(str(path), cv2.IMREAD_UNCHANGED))[..., ::-1])]
    return [_unit(frame) for frame in pillow_frames(path)]


def pillow_frames(path, mode=None):
    with PIL.Image.open(path) as file:
        frames = [PIL.ImageOps.exif_transpose(frame) for frame in PIL.ImageSequence.Iterator(file)]
    mode = mode or ("CMYK" if frames[0].mode == "CMYK" else "RGBA")
    return np.stack([np.asarray(frame.convert(mode)) for frame in frames])


def _unit(samples, white=None):
    if samples.dtype.kind == "u":
        samples = samples / np.float32(white or np.iinfo(samples.dtype).max)
    return np.atleast_3d(samples.astype(np.float32, copy=False))


def _tiff_page(path, index, page):
    """libtiff decodes the samples; tifffile only reads the tags."""
    if page.bitspersample == 12:
        samples = cv2.imread(str(path), cv2.IMREAD_UNCHANGED)[..., ::-1] >> 4
    elif page.compression == 7 or page.photometric == 5:
        samples = pillow_frames(path, "CMYK" if page.photometric == 5 else "RGB")[index]
    else:
        samples = imagecodecs.tiff_decode(path.read_bytes(), index=index)
    if page.axes == "SYX":
        samples = np.moveaxis(samples, 0, -1)
    if page.photometric == 3:
        picture = _unit(page.colormap.T[samples])
    else:
        picture = _unit(samples, 2**page.bitspersample - 1)
    picture = 1 - picture if page.photometric == 0 else picture
    return ORIENTATIONS[page.tags.valueof(274, 1)](picture)
