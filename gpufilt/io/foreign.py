"""Formats that we know and cannot read, and what to do about each."""

import re
from pathlib import Path
from typing import NamedTuple

from gpufilt.io.errors import PathLike


class _Foreign(NamedTuple):
    label: str
    extensions: str
    signature: bytes | None
    remedy: str

    def __str__(self) -> str:
        return f"{self.label}; {self.remedy}"


_BIO_FORMATS = "convert it to OME-TIFF with Bio-Formats' bfconvert"
_MAGICK = "convert it to TIFF with ImageMagick"
_GDAL = "convert it to GeoTIFF with gdal_translate"

_RAW = _Foreign(
    "a camera raw file",
    ".cr2 .cr3 .crw .nef .nrw .arw .srf .sr2 .dng .raf .orf .rw2 .pef .srw .x3f .3fr .iiq",
    rb"II\*\0....CR\x02|....ftypcrx |FUJIFILMCCD-RAW|IIR[OS]|IIU\0|II\x1a\0\0\0HEAPCCDR",
    "develop it to TIFF with darktable or dcraw",
)
CAMERA_RAW = str(_RAW)

_KNOWN = (
    _RAW,
    _Foreign(
        "a HEIC (HEIF) image",
        ".heic .heif .hif",
        rb"....ftyp(....){0,12}?he[iv][cxms]",
        "convert it to PNG with libheif's heif-convert",
    ),
    _Foreign("a Zeiss CZI file", ".czi", rb"ZISRAWFILE", _BIO_FORMATS),
    _Foreign("a Nikon ND2 file", ".nd2", rb"\xda\xce\xbe\x0a", _BIO_FORMATS),
    _Foreign("a Leica LIF file", ".lif", None, _BIO_FORMATS),
    _Foreign("an Olympus file", ".oib .oif .oir .vsi", None, _BIO_FORMATS),
    _Foreign("a Gatan DigitalMicrograph file", ".dm3 .dm4", None, _BIO_FORMATS),
    _Foreign("an Imaris or MIRAX file", ".ims .mrxs", None, _BIO_FORMATS),
    _Foreign("a PDF document", ".pdf", rb"%PDF", "extract its images with pdfimages -tiff"),
    _Foreign("a Photoshop document", ".psd .psb", rb"8BPS", _MAGICK),
    _Foreign("a PAM or PFM image", ".pam .pfm", rb"P[7Ff]\s+[\dA-Z#]", _MAGICK),
    _Foreign("a Targa, DPX, QOI or JPEG XR image", ".tga .dpx .qoi .jxr", None, _MAGICK),
    _Foreign("an HDF5 or netCDF file", ".h5 .hdf5 .nc", rb"\x89HDF\r\n", "save its array as NPY"),
    _Foreign("a NITF, ECW or MrSID image", ".ntf .ecw .sid", rb"NITF0", _GDAL),
    _Foreign("an NRRD or MetaImage volume", ".nrrd .mha .mhd", rb"NRRD0", "save it as NIfTI"),
)
_BY_EXTENSION = {ending: str(kind) for kind in _KNOWN for ending in kind.extensions.split()}

_NO_IMAGES = {
    rb"PK\x03\x04": "a ZIP archive",
    rb"\x1f\x8b": "a gzip archive",
    rb"version https://git-lfs": "a Git LFS pointer",
    rb"\s*<(?i:!doctype|html|\?xml|svg)": "HTML or XML text",
    rb"[\t\n\r -~]+\Z": "text",
}


def of_name(path: PathLike) -> str | None:
    """The kind of file that the extension stands for, with the remedy."""
    return _BY_EXTENSION.get(Path(path).suffix.lower())


def of_content(start: bytes) -> str | None:
    found = (x for x in _KNOWN if x.signature and re.match(x.signature, start, re.DOTALL))
    return next(map(str, found), None)


def of_plain_content(start: bytes) -> str | None:
    """What a file holds that is no image at all."""
    return next((what for sign, what in _NO_IMAGES.items() if re.match(sign, start[:64])), None)
