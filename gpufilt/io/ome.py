"""OME-XML: what it says of a TIFF file's pages, keeping that true, and writing it afresh.

It is edited as text, and only where the pixels no longer match, so the rest stays as it was.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from html import escape, unescape
from typing import NamedTuple

from gpufilt.io.image import Image
from gpufilt.io.metadata import METRES, known_spacing
from gpufilt.io.tiff.descriptions import Arrangement, Form

# It never looks back or beyond the next of its name, so unclosed elements cost no time.
_ELEMENT = rb"<(?:\w+:)?%s\b([^<>]*?)(?:/>|>((?:[^<]++|<(?!/?(?:\w+:)?%s\b))*+)</(?:\w+:)?%s>)"
_PIXELS, _TIFF_DATA, _UUID, _PLANE, _CHANNEL, _THUMBNAIL, _BINARY_ONLY = (
    re.compile(_ELEMENT % (name, name, name))
    for name in b"Pixels TiffData UUID Plane Channel Thumbnail BinaryOnly".split()
)
_HASH = re.compile(_ELEMENT % ((b"HashSHA1",) * 3))
_NOT_XML = re.compile("[^\t\n\r -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
TYPES = {"bool": "bit", "float32": "float", "float64": "double"}
TYPES |= {name: name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")}
_SECONDS = {"": 1, "s": 1, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9, "min": 60, "h": 3600}
_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"


def _attribute(element: bytes, name: str) -> str:
    found = re.search(rb"""\s%s\s*=\s*(?:"([^"]*)"|'([^']*)')""" % name.encode(), element)
    return unescape((found[1] or found[2] or b"").decode(errors="replace")) if found else ""


def _count(element: bytes, name: str, default: int = 1) -> int:
    text = _attribute(element, name)
    return int(text) if text.isdecimal() else default


def _quoted(text: str) -> bytes:
    plain = re.sub(r"[\t\n\r]", lambda found: f"&#{ord(found[0])};", escape(_NOT_XML.sub("", text)))
    return plain.encode("ascii", "xmlcharrefreplace")


def _with_attribute(element: bytes, name: str, value: object, count: int = 1) -> bytes:
    """None removes it."""
    pattern = rb"""\s%s\s*=\s*(?:"[^"]*"|'[^']*')""" % name.encode()
    text = b"" if value is None else b' %s="%s"' % (name.encode(), _quoted(str(value)))
    return re.sub(pattern, lambda _: text, element, count=count)


def significant_bits(description: bytes) -> int:
    """How many bits of each sample OME says are used; 0 if it does not say, or not as one."""
    found = {_count(match[1], "SignificantBits", 0) for match in _PIXELS.finditer(description)}
    return found.pop() if len(found) == 1 else 0


class _Files(NamedTuple):
    """Which of the files that a description names is the one that holds it."""

    own: set[tuple[str, bytes]]
    has_others: bool

    @classmethod
    def of(cls, description: bytes, name: str) -> "_Files":
        named = set(map(_reference, _UUID.finditer(description)))
        root = re.search(rb"<(?:\w+:)?OME\b[^<>]*>", description)
        uuid = _attribute(root[0] if root else b"", "UUID").encode()
        own = {item for item in named if uuid and item[1] == uuid}
        if len({file for file, _ in own}) != 1:
            own = {item for item in named if item[0] == name} or own
        if not own and len({file for file, _ in named}) == 1:  # It has been renamed.
            own = named
        return cls(own, named != own)

    def planes(self, pixels: bytes) -> Iterator[bytes]:
        """The attributes of each TiffData that is about this file."""
        for plane in _TIFF_DATA.finditer(pixels):
            uuid = _UUID.search(plane[2] or b"")
            if uuid is None or _reference(uuid) in self.own:
                yield plane[1]


def _reference(uuid: re.Match[bytes]) -> tuple[str, bytes]:
    return _attribute(uuid[1], "FileName"), (uuid[2] or b"").strip()


def arrangements(description: bytes, name: str, forms: Sequence[Form]) -> list[Arrangement]:
    """How the pages of the file ``name`` are arranged, run by run; none if it does not add up."""
    files, found, first = _Files.of(description, name), list[Arrangement](), 0
    for pixels in _PIXELS.finditer(description):
        planes = list(files.planes(pixels[0]))
        if files.has_others and not planes:
            continue
        own = first < len(forms) and _arrangement(pixels, planes, first, forms[first], files)
        if not own:
            return []
        found.append(own)
        first += math.prod(own.batch)
    if first != len(forms):
        return []
    if len(found) > 1 and len(set(forms)) == 1 and all(own == found[0] for own in found):
        own = found[0]  # Positions of a stage, or wells.
        return [own._replace(axes="R" + own.axes, batch=(len(found), *own.batch))]
    return found


def _arrangement(
    pixels: re.Match[bytes], planes: list[bytes], first: int, form: Form, files: _Files
) -> Arrangement | None:
    head = pixels[1]
    order = _attribute(head, "DimensionOrder")[:1:-1]
    if sorted(order) != ["C", "T", "Z"]:
        return None
    sides = {letter: _count(head, f"Size{letter}") for letter in order}
    sides["C"] = max(sides["C"] // form.samples, 1)
    starts = dict.fromkeys(order, 0)
    if files.has_others:  # This file has a part of the planes.
        for letter in order:
            places = {_count(plane, f"First{letter}", 0) for plane in planes}
            starts[letter], sides[letter] = min(places), len(places)
    is_ordered = True
    for plane in planes:
        page = 0
        for letter, side in sides.items():
            page = page * side + _count(plane, f"First{letter}", 0) - starts[letter]
        is_ordered &= first + page == _count(plane, "IFD", 0 if plane.strip() else first)
    axes = {letter: side for letter, side in sides.items() if side > 1}
    if not is_ordered:
        axes = {"Q": math.prod(sides.values())} if axes else {}
    unit = _attribute(head, "PhysicalSizeXUnit").replace("μ", "µ") or "µm"
    spacing = known_spacing({letter: _attribute(head, f"PhysicalSize{letter}") for letter in "ZYX"})
    for letter in list(spacing):
        own = _attribute(head, f"PhysicalSize{letter}Unit").replace("μ", "µ") or "µm"
        if own != unit and not {own, unit} <= METRES.keys():
            del spacing[letter]
        elif own != unit:
            spacing[letter] *= METRES[own] / METRES[unit]
    for letter, step in known_spacing({"T": _attribute(head, "TimeIncrement")}).items():
        spacing[letter] = step * _SECONDS.get(_attribute(head, "TimeIncrementUnit"), 1)
    names = tuple(_attribute(channel[1], "Name") for channel in _CHANNEL.finditer(pixels[0]))
    return Arrangement(
        "".join(axes),
        tuple(axes.values()),
        spacing,
        unit if unit in METRES else None,
        names if len(names) == axes.get("C", 1) and any(names) else (),
    )


def declared_pages(description: bytes, name: str) -> int:
    """The least number of pages that it gives its own file."""
    planes = _Files.of(description, name).planes(description)
    return max((_count(x, "IFD", 0) + _count(x, "PlaneCount") for x in planes), default=1)


def misleads(description: bytes, old_name: str, new_name: str) -> bool:
    """Whether it would send readers to other files, which have not been filtered along with it.

    A set of files that keep their names, in another folder, still belongs together.
    """
    if rest := _BINARY_ONLY.search(description):
        is_image = _attribute(rest[1], "MetadataFile").lower().endswith((".tif", ".tiff", ".btf"))
        return old_name != new_name or not is_image
    return old_name != new_name and _Files.of(description, old_name).has_others


def renamed(description: bytes, old_name: str, new_name: str, losses: list[str]) -> bytes:
    """A file that names itself must not send readers to the unfiltered one."""
    own = _Files.of(description, old_name).own

    def rename(uuid: re.Match[bytes]) -> bytes:
        if _reference(uuid) not in own or _reference(uuid)[0] == new_name:
            return uuid[0]
        if _NOT_XML.search(new_name):  # Without the element, readers stay in this file.
            return b""
        return _with_attribute(uuid[0], "FileName", new_name)

    new = _HASH.sub(b"", _THUMBNAIL.sub(b"", description))
    if new != description:
        losses.append("OME's thumbnails and checksums were left out: they were of the input")
    return _UUID.sub(rename, new)


def reformed(description: bytes, forms: Mapping[Form, Form]) -> bytes | None:
    """``forms`` says what each kind of page has become. None if OME has no such type."""
    changes = {
        (old.width, old.height, TYPES.get(old.dtype.name)): (old, new)
        for old, new in forms.items()
        if old != new
    }
    if any(new.dtype.name not in TYPES for _, new in changes.values()):
        return None

    def update(match: re.Match[bytes]) -> bytes:
        key = (_count(match[1], "SizeX"), _count(match[1], "SizeY"), _attribute(match[1], "Type"))
        return _reformed_pixels(match[0], *changes[key]) if key in changes else match[0]

    return _PIXELS.sub(update, description)


def _reformed_pixels(element: bytes, old: Form, new: Form) -> bytes:
    values: dict[str, object] = {
        "SizeX": new.width,
        "SizeY": new.height,
        "SizeC": _count(element, "SizeC") // old.samples * new.samples,
        "SamplesPerPixel": new.samples,
        "Type": TYPES[new.dtype.name],
    }
    if new.dtype != old.dtype:
        values["SignificantBits"] = 1 if new.dtype.kind == "b" else 8 * new.dtype.itemsize
    if new.width != old.width:
        for one, other in ("XY", "YX"):
            for name in ("PhysicalSize{}", "PhysicalSize{}Unit"):
                if value := _attribute(element, name.format(other)):
                    values[name.format(one)] = value
    for name, replacement in values.items():
        element = _with_attribute(element, name, replacement, int(name == "Type"))
    return element


def projected(description: bytes, letters: str, pages: int) -> bytes | None:
    """For ``pages`` that have lost the axes ``letters``; None if that takes a new description."""
    images = list(_PIXELS.finditer(description))
    if not images or set(letters) - set("ZT") or _Files.of(description, "").has_others:
        return None
    count, firsts = pages // len(images), iter(range(0, pages, max(pages // len(images), 1)))

    def update(match: re.Match[bytes]) -> bytes:
        element = _PLANE.sub(b"", _TIFF_DATA.sub(b"", match[0]))
        for letter in letters:
            element = _with_attribute(element, f"Size{letter}", 1)
            step = "TimeIncrement" if letter == "T" else "PhysicalSizeZ"
            element = _with_attribute(_with_attribute(element, step, None), f"{step}Unit", None)
        body, _, end = element.rpartition(b"</")
        planes = b'<%sTiffData IFD="%d" PlaneCount="%d"/>' % (end[:-7], next(firsts), count)
        return body + planes + b"</" + end

    is_simple = all(image[2] for image in images) and count * len(images) == pages
    return _PIXELS.sub(update, description) if is_simple else None


def describe(series: Sequence[tuple[Image, Form]]) -> bytes | None:
    """The description of a file that holds ``series``; None if OME has no such samples."""
    images, first = list[bytes](), 0
    for image, form in series:
        if form.dtype.name not in TYPES:
            return None
        sides = _dimensions(image)
        for start in range(first, first + len(image.frames), math.prod(sides.values())):
            if image.colour != "mask":
                images.append(_image(len(images), image, form, sides, start))
        first += len(image.frames)
    head = f'<?xml version="1.0" encoding="UTF-8"?><OME xmlns="{_SCHEMA}" Creator="gpufilt">'
    return head.encode() + b"".join(images) + b"</OME>"


def _dimensions(image: Image) -> dict[str, int]:
    """The last axes of the pages as T, Z and C, fastest first. Those before them count images."""
    letters, sides = image.axes[: len(image.batch_shape)], dict[str, int]()
    spare = [letter for letter in "ZTC" if letter not in letters]
    for letter, side in zip(letters[::-1], image.batch_shape[::-1], strict=True):
        letter = spare.pop(0) if letter in "IQ" and spare else letter
        if letter not in "TZC" or letter in sides:
            break
        sides[letter] = side
    return sides | {letter: 1 for letter in "CZT" if letter not in sides}


def _image(number: int, image: Image, form: Form, sides: dict[str, int], first: int) -> bytes:
    metadata = image.metadata
    values: dict[str, object] = {
        "ID": f"Pixels:{number}",
        "DimensionOrder": "XY" + "".join(sides),
        "Type": TYPES[form.dtype.name],
        "SizeX": form.width,
        "SizeY": form.height,
        **{f"Size{letter}": side for letter, side in sides.items()},
        "SizeC": sides["C"] * form.samples,
    }
    if form.samples > 1:
        values["Interleaved"] = str(not form.planar).lower()
    if image.levels and image.levels == 2**image.depth.bits:
        values["SignificantBits"] = image.depth.bits
    for letter, step in metadata.spacing.items():
        name = "TimeIncrement" if letter == "T" else f"PhysicalSize{letter}"
        unit = "s" if letter == "T" else metadata.unit or "reference frame"
        values |= {name: step, f"{name}Unit": unit}
    names = metadata.channels if len(metadata.channels) == sides["C"] else ("",) * sides["C"]
    channels = b"".join(
        b'<Channel ID="Channel:%d:%d" SamplesPerPixel="%d"%s/>'
        % (number, index, form.samples, b' Name="%s"' % _quoted(name) if name else b"")
        for index, name in enumerate(names)
    )
    comment = _quoted((metadata.comment or b"").decode(errors="replace"))
    return (
        b'<Image ID="Image:%d">%s<Pixels %s>%s<TiffData IFD="%d" PlaneCount="%d"/></Pixels></Image>'
        % (
            number,
            b"<Description>%s</Description>" % comment if comment else b"",
            b" ".join(b'%s="%s"' % (key.encode(), _quoted(str(x))) for key, x in values.items()),
            channels,
            first,
            math.prod(sides.values()),
        )
    )
