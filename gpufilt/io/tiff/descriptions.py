"""The descriptions in which ImageJ and tifffile say how a TIFF file's pages are arranged.

They are edited as text, and only where the pixels no longer match, so the rest stays as it was.
"""

import json
import math
import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from gpufilt.core.dtypes import DType
from gpufilt.io.metadata import METRES, known_spacing

_IMAGEJ_AXES = {"T": b"frames", "Z": b"slices", "C": b"channels"}
_IMAGEJ_UNITS = {"um": "µm", "micron": "µm", "microns": "µm", "\\u00b5m": "µm", "inch": "in"}
_IMAGEJ_UNITS |= {"\\u00c5": "Å", "meter": "m"}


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


class Arrangement(NamedTuple):
    """What a run of pages amounts to."""

    axes: str
    """A letter for each axis of the pages, slowest first."""
    batch: tuple[int, ...]
    spacing: Mapping[str, float] = {}
    unit: str | None = None
    channels: tuple[str, ...] = ()

    @classmethod
    def unnamed(cls, pages: int) -> "Arrangement":
        return cls("I", (pages,)) if pages > 1 else cls("", ())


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


def describe_shape(batch: tuple[int, ...], form: Form, axes: str = "") -> bytes:
    fields: dict[str, Any] = {"shape": [*batch, *form.shape]}
    if axes.strip("I"):
        fields["axes"] = axes + ("YX" if form.samples == 1 else "SYX" if form.planar else "YXS")
    return json.dumps(fields).encode()


def _imagej_value(description: bytes, name: bytes) -> str:
    found = re.search(rb"^%s=(.*)" % name, description, re.MULTILINE)
    return found[1].strip().decode("latin-1").replace("Â", "") if found else ""


def _imagej_count(description: bytes, name: bytes) -> int:
    text = _imagej_value(description, name)
    return int(text) if text.isdecimal() else 1


def declared_pages(description: bytes, form: Form) -> int:
    if kind(description) == "ImageJ":
        return _imagej_count(description, b"images")
    fields = _shape(description)
    return math.prod(fields["shape"]) // math.prod(form.shape) if fields else 1


def may_lack_tags(description: bytes) -> bool:
    """ImageJ and tifffile may store a stack's pixels behind the tags of its first page alone."""
    return kind(description) == "ImageJ" or bool(_shape(description).get("truncated"))


def arrangement(
    description: bytes, form: Form, pages: int, per_unit: tuple[float, float] | None
) -> Arrangement | None:
    """That of ``pages``, if the description accounts for them. ``per_unit`` is the resolution."""
    found = None
    if kind(description) == "ImageJ":
        found = _imagej_arrangement(description, pages, per_unit)
    elif (fields := _shape(description)) and fields["shape"][-len(form.shape) :] == form.shape:
        sides = fields["shape"][: -len(form.shape)]
        letters = str(fields.get("axes", ""))[: len(sides)]
        if not re.fullmatch(f"[A-RT-WZ]{{{len(sides)}}}", letters):
            letters = "I" * len(sides)
        found = Arrangement(letters.replace("Q", "I"), tuple(sides))
    return found if found and math.prod(found.batch) == pages else None


def _imagej_arrangement(
    description: bytes, pages: int, per_unit: tuple[float, float] | None
) -> Arrangement:
    sides = {letter: _imagej_count(description, name) for letter, name in _IMAGEJ_AXES.items()}
    sides = {letter: side for letter, side in sides.items() if side > 1}
    found = Arrangement("".join(sides), tuple(sides.values()))
    found = found if math.prod(found.batch) == pages else Arrangement.unnamed(pages)
    unit, depth = _imagej_unit(description, b"unit"), _imagej_value(description, b"spacing")
    steps: dict[str, Any] = {"T": _imagej_value(description, b"finterval")}
    if unit or depth:
        across, down = per_unit or (1, 1)
        has_slices = bool(found.axes.strip("TC"))  # For those it leaves out a spacing of 1.
        steps |= {"Z": depth or has_slices, "Y": 1 / down, "X": 1 / across}
    spacing = known_spacing(steps)
    for letter, name in (("Z", b"zunit"), ("Y", b"yunit")):
        if letter in spacing and {unit, own := _imagej_unit(description, name)} <= METRES.keys():
            spacing[letter] *= METRES[own] / METRES[unit]
    if "T" in spacing:
        spacing["T"] *= {"ms": 1e-3, "min": 60}.get(_imagej_value(description, b"tunit"), 1)
    return found._replace(spacing=spacing, unit=unit if unit in METRES else None)


def _imagej_unit(description: bytes, name: bytes) -> str:
    text = _imagej_value(description, name)
    return _IMAGEJ_UNITS.get(text.lower(), text)


def _without(description: bytes, names: bytes) -> bytes:
    return re.sub(rb"(?m)^(%s)=.*\n?" % names, b"", description)


def updated(description: bytes, old: Form, new: Form, retoned: bool, losses: list[str]) -> bytes:
    """The description of a page that was ``old``."""
    if kind(description) == "ImageJ" and (retoned or new.dtype != old.dtype):
        if _imagej_value(description, b"cf"):
            losses.append("ImageJ's calibration of the values was left out: they are others now")
        return _without(description, rb"min|max|cf|c\d|vunit|zeroclip")
    fields = _shape(description)
    if fields and (new.shape != old.shape or fields.get("truncated")):
        batch = fields["shape"][: -len(old.shape)]
        if batch + old.shape != fields["shape"]:
            batch = [math.prod(fields["shape"]) // math.prod(old.shape)]
        fields = {key: value for key, value in fields.items() if key not in ("axes", "truncated")}
        return json.dumps(fields | {"shape": batch + new.shape}).encode()
    return description


def projected(description: bytes, axes: str, batch: tuple[int, ...], form: Form) -> bytes:
    """The description of pages that have lost an axis, and have these left."""
    if kind(description) == "shape":
        fields = {k: x for k, x in _shape(description).items() if k not in ("axes", "truncated")}
        return json.dumps(fields | json.loads(describe_shape(batch, form, axes))).encode()
    if kind(description) != "ImageJ":
        return description
    gone = b"|".join(name for letter, name in _IMAGEJ_AXES.items() if letter not in axes)
    gone += b"|spacing" * ("Z" not in axes) + b"|finterval|fps" * ("T" not in axes)
    count = b"images=%d" % math.prod(batch)
    return re.sub(rb"(?m)^images=.*", count, _without(description, gone))
