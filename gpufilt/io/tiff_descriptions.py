"""The descriptions in which OME, ImageJ and tifffile say how a TIFF file's pages are arranged.

They are edited as text, and only where the pixels no longer match, so the rest stays as it was.
"""

import json
import math
import re
from collections.abc import Mapping
from html import escape
from typing import Any, Literal, NamedTuple

from gpufilt.core.dtypes import DType

_PIXELS = re.compile(rb"<(?:\w+:)?Pixels\b([^>]*)>.*?</(?:\w+:)?Pixels>", re.DOTALL)
_TIFF_DATA = re.compile(rb"<(?:\w+:)?TiffData\b([^>]*)>")
_FILE_NAME = rb"""(<(?:\w+:)?UUID\s+FileName=)(?:"[^"]*"|'[^']*')(\s*>\s*%s\s*<)"""
_OME_TYPES = {"bool": "bit", "float32": "float", "float64": "double"}
_OME_TYPES |= {name: name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")}


class Form(NamedTuple):
    """A page as it is stored."""

    height: int
    width: int
    samples: int
    dtype: DType
    planar: bool

    @property
    def shape(self) -> list[int]:
        plane, samples = [self.height, self.width], [self.samples] * (self.samples > 1)
        return samples + plane if self.planar else plane + samples


def kind(description: bytes) -> Literal["OME", "ImageJ", "shape"] | None:
    if description.startswith((b"ImageJ=", b"SCIFIO=")):
        return "ImageJ"
    if description[-32:].rstrip().endswith(b"OME>"):
        return "OME"
    return "shape" if _shape(description) else None


def _shape(description: bytes) -> dict[str, Any]:
    try:
        fields = json.loads(description) if description.startswith(b"{") else {}
        return fields if all(type(side) is int and side > 0 for side in fields["shape"]) else {}
    except (ValueError, KeyError, TypeError, RecursionError):
        return {}


def describe_shape(batch: tuple[int, ...], form: Form) -> bytes:
    return json.dumps({"shape": [*batch, *form.shape]}).encode()


def _attribute(element: bytes, name: str) -> str:
    found = re.search(rb"""\s%s\s*=\s*["']([^"']*)""" % name.encode(), element)
    return found[1].decode("latin-1") if found else ""


def _count(element: bytes, name: str, default: int = 1) -> int:
    text = _attribute(element, name)
    return int(text) if text.isdecimal() else default


def _imagej_count(description: bytes, name: bytes) -> int:
    found = re.search(rb"^%s=(\d+)" % name, description, re.MULTILINE)
    return int(found[1]) if found else 1


def declared_pages(description: bytes, form: Form) -> int:
    """ImageJ and tifffile may store a stack's pixels behind the tags of its first page alone."""
    if kind(description) == "ImageJ":
        return _imagej_count(description, b"images")
    fields = _shape(description)
    return math.prod(fields["shape"]) // math.prod(form.shape) if fields.get("truncated") else 1


def batch_axes(description: bytes, form: Form, pages: int) -> tuple[str, tuple[int, ...]] | None:
    """The letters and lengths of the pages' axes, slowest first, if they account for ``pages``."""
    axes: list[tuple[str, int]] = []
    if kind(description) == "ImageJ":
        names = {"T": b"frames", "Z": b"slices", "C": b"channels"}
        axes = [(letter, _imagej_count(description, name)) for letter, name in names.items()]
        axes = [axis for axis in axes if axis[1] > 1]
    elif kind(description) == "OME":
        axes = _ome_axes(description, form)
    elif (fields := _shape(description)) and fields["shape"][-len(form.shape) :] == form.shape:
        sides = fields["shape"][: -len(form.shape)]
        letters = str(fields.get("axes", ""))[: len(sides)]
        if not re.fullmatch(f"[A-RT-WZ]{{{len(sides)}}}", letters):
            letters = "I" * len(sides)
        axes = list(zip(letters, sides, strict=True))
    if not axes or math.prod(side for _, side in axes) != pages:
        return None
    return "".join(letter for letter, _ in axes), tuple(side for _, side in axes)


def _ome_axes(description: bytes, form: Form) -> list[tuple[str, int]]:
    images = list(_PIXELS.finditer(description))
    order = _attribute(images[0][1], "DimensionOrder")[:1:-1] if len(images) == 1 else ""
    if sorted(order) != ["C", "T", "Z"]:
        return []
    sides = {letter: _count(images[0][1], f"Size{letter}") for letter in order}
    sides["C"] //= form.samples
    for plane in _TIFF_DATA.findall(images[0][0]):
        page = 0
        for letter, side in sides.items():
            page = page * side + _count(plane, f"First{letter}", 0)
        if page != _count(plane, "IFD", 0):  # The pages are stored in some other order.
            return []
    return [axis for axis in sides.items() if axis[1] > 1]


def significant_bits(description: bytes) -> int:
    """How many bits of each sample OME says are used; 0 if it does not say, or not as one."""
    found = {_count(match[1], "SignificantBits", 0) for match in _PIXELS.finditer(description)}
    return found.pop() if len(found) == 1 else 0


def updated(description: bytes, old: Form, forms: Mapping[Form, Form], name: str) -> bytes | None:
    """The description of a page that was ``old``, for the file ``name``; None if there is none.

    ``forms`` says what each kind of page has become.
    """
    new = forms[old]
    if kind(description) == "OME":
        return _updated_ome(description, forms, name)
    if kind(description) == "ImageJ" and new.dtype != old.dtype:
        return re.sub(rb"(?m)^(min|max)=.*\n?", b"", description)
    fields = _shape(description)
    if fields and (new.shape != old.shape or fields.get("truncated")):
        batch = fields["shape"][: -len(old.shape)]
        if batch + old.shape != fields["shape"]:
            batch = [math.prod(fields["shape"]) // math.prod(old.shape)]
        fields = {key: value for key, value in fields.items() if key not in ("axes", "truncated")}
        return json.dumps(fields | {"shape": batch + new.shape}).encode()
    return description


def _updated_ome(description: bytes, forms: Mapping[Form, Form], name: str) -> bytes | None:
    changes = {
        (old.width, old.height, _OME_TYPES.get(old.dtype.name)): (old, new)
        for old, new in forms.items()
        if old != new
    }
    if any(new.dtype.name not in _OME_TYPES for _, new in changes.values()):
        return None

    def update(match: re.Match[bytes]) -> bytes:
        key = (_count(match[1], "SizeX"), _count(match[1], "SizeY"), _attribute(match[1], "Type"))
        return _updated_pixels(match[0], *changes[key]) if key in changes else match[0]

    # A file that names itself must not send readers to the unfiltered file beside it.
    root = re.search(rb"<(?:\w+:)?OME\b[^>]*>", description)
    if uuid := _attribute(root[0] if root else b"", "UUID"):
        quoted = f'"{escape(name)}"'.encode("ascii", "xmlcharrefreplace")
        pattern = _FILE_NAME % re.escape(uuid.encode("latin-1"))
        description = re.sub(pattern, lambda match: match[1] + quoted + match[2], description)
    return _PIXELS.sub(update, description)


def _updated_pixels(element: bytes, old: Form, new: Form) -> bytes:
    values = {
        "SizeX": new.width,
        "SizeY": new.height,
        "SizeC": _count(element, "SizeC") // old.samples * new.samples,
        "SamplesPerPixel": new.samples,
        "Type": _OME_TYPES[new.dtype.name],
    }
    if new.dtype != old.dtype:
        values["SignificantBits"] = 1 if new.dtype.kind == "b" else 8 * new.dtype.itemsize
    if new.width != old.width:
        for one, other in ("XY", "YX"):
            for name in ("PhysicalSize{}", "PhysicalSize{}Unit"):
                if value := _attribute(element, name.format(other)):
                    values[name.format(one)] = value
    for name, replacement in values.items():
        pattern = rb"""(\s%s\s*=\s*["'])[^"']*""" % name.encode()
        text = str(replacement).encode("latin-1").replace(b"\\", b"")
        element = re.sub(pattern, rb"\g<1>" + text, element, count=name == "Type")
    return element
