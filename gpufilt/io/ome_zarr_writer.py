"""Writing OME-Zarr: a store like the source's, or else a new one of version 0.5."""

import copy
import functools
import itertools
import json
import math
import shutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr

from gpufilt.core.dtypes import limits
from gpufilt.core.tiling import Index, cuts
from gpufilt.io.errors import RefusalError, unwarned
from gpufilt.io.formats import Target
from gpufilt.io.image import Image
from gpufilt.io.metadata import Native
from gpufilt.io.pyramids import Shrinking
from gpufilt.io.samples import Pixels

LENGTHS = {"km": "kilometer", "m": "meter", "cm": "centimeter", "mm": "millimeter", "in": "inch"}
LENGTHS |= {"µm": "micrometer", "nm": "nanometer", "Å": "angstrom", "pm": "picometer"}
_KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_CHUNK_SIDE, _LARGEST_UNIT_BYTES = 512, 2**24
_OF_THE_NODE = ("zarr.json", ".zarray", ".zattrs", ".zgroup")


@dataclass(frozen=True)
class Store(Native):
    module = "ome_zarr"
    root: Path = Path()
    group: str = ""
    attributes: dict[str, Any] | None = None
    """Of the image's group; None for a plain array."""
    axes: str = ""
    array: str = ""
    """The path of the largest level."""

    def names(self) -> list[str]:
        return (
            [] if self.attributes is None else ["OME-Zarr's pyramid, labels and display settings"]
        )


def description(attributes: dict[str, Any]) -> dict[str, Any]:
    """OME's part of a group's attributes: all of them up to version 0.4."""
    return attributes.get("ome", attributes)


class Blocks(NamedTuple):
    """An array that is being filled. Any process may write to chunks that are its own."""

    array: Any
    given: str
    """The axes of what is written."""
    stored: str

    def write(self, index: Index, pixels: Pixels) -> None:
        """``pixels`` has the axes of ``index``, which end with X, and one for the channels."""
        index, block = (
            (*index, slice(None)),
            Image(pixels if "S" in self.given else pixels[..., 0], self.given),
        )
        places = (
            slice(None) if at is None else index[at] for at in block.places_among(self.stored)
        )
        self.array[tuple(places)] = block.along(self.stored)


class Writer:
    def __init__(self, path: Path, target: Target) -> None:
        self._path, self._losses = path, list[str]()
        self._series: list[tuple[Image, list[Any]]] = []
        self.map: Callable[[Callable[[Index], None], Iterable[Index]], Iterable[None]] = map
        """What makes the chunks of a smaller level; a cluster may put its own here."""

    def close(self) -> None:
        pass

    def begin(self, outline: Image, tile: tuple[int, int] | None) -> None:
        native = outline.metadata.native
        with unwarned():
            if isinstance(native, Store):
                axes, arrays = native.axes, self._like_source(outline, native)
            elif self._series:
                raise RefusalError(
                    "a new OME-Zarr store holds no pages of unequal size; write TIFF"
                )
            else:
                axes, arrays = _in_order(outline.axes), [self._new(outline, tile)]
        self._series.append((outline, arrays))
        self.blocks = Blocks(arrays[0], outline.axes, axes)

    def write(self, page: int, rows: slice, columns: slice, pixels: Pixels) -> None:
        batch = self._series[-1][0].batch_shape
        place = [slice(at, at + 1) for at in (np.unravel_index(page, batch) if batch else ())]
        self.write_block((*place, rows, columns), pixels.reshape((1,) * len(batch) + pixels.shape))

    def write_block(self, index: Index, pixels: Pixels) -> None:
        self.blocks.write(index, pixels)

    def finish(self) -> list[str]:
        with unwarned():
            for outline, arrays in self._series:
                native = outline.metadata.native
                scales = description(getattr(native, "attributes", None) or {}).get(
                    "multiscales", [{}]
                )
                picks = "nearest" in str(scales[0].get("type")).lower()
                for at, below in enumerate(arrays[1:]):
                    above = (
                        arrays[at]
                        if all(np.less_equal(below.shape, arrays[at].shape))
                        else arrays[0]
                    )
                    for _ in self.map(
                        functools.partial(_shrink, above, below, picks), _units(below)
                    ):
                        pass
            native = self._series[0][0].metadata.native
            if isinstance(native, Store) and native.attributes is not None:
                self._copy_the_rest(native.root, "")
        return self._losses

    def _new(self, outline: Image, tile: tuple[int, int] | None) -> Any:
        axes, metadata = _in_order(outline.axes), outline.metadata
        shape, spacing = outline.along(axes).shape, metadata.spacing
        spare = [letter for letter in "ZTC" if letter not in axes]
        named = "".join(spare.pop(0) if x not in _KINDS and spare else x for x in axes[::-1])[::-1]
        if len(set(named)) < len(named) or set(named) - _KINDS.keys() or named != _in_order(named):
            raise RefusalError(
                f"OME-Zarr has the axes TCZYX, and this image has {outline.axes}; write TIFF"
            )
        units = dict.fromkeys("ZYX", LENGTHS.get(metadata.unit or "")) | {"T": "second"}
        listed = [
            {"name": x.lower(), "type": _KINDS[x]}
            | ({"unit": units[x]} if x in spacing and units[x] else {})
            for x in named
        ]
        scale = {"type": "scale", "scale": [float(spacing.get(letter, 1)) for letter in named]}
        scales = {"axes": listed, "datasets": [{"path": "0", "coordinateTransformations": [scale]}]}
        ome = {"version": "0.5", "multiscales": [scales]}
        group = zarr.create_group(self._path, zarr_format=3, attributes={"ome": ome})
        chunks = (1,) * (len(shape) - 2) + tuple(map(min, tile or (_CHUNK_SIDE,) * 2, shape[-2:]))
        names = list(named.lower())
        return group.create_array(
            "0", shape=shape, dtype=outline.pixels.dtype.name, chunks=chunks, dimension_names=names
        )

    def _like_source(self, outline: Image, native: Store) -> list[Any]:
        """Its levels, the largest first."""
        paths = [native.array]
        if native.attributes is not None:
            scales = description(native.attributes)["multiscales"]
            paths += (
                f"{native.group}/{x['path']}".strip("/") for own in scales for x in own["datasets"]
            )
        olds = [zarr.open_array(native.root, path=path, mode="r") for path in dict.fromkeys(paths)]
        shape, dtype = outline.along(native.axes).shape, outline.pixels.dtype
        if native.attributes is not None:
            attributes = _updated(native.attributes, outline)
            zarr.create_group(
                self._path,
                path=native.group,
                zarr_format=olds[0].metadata.zarr_format,
                attributes=attributes,
            )
        return [_like(old, self._path, tuple(map(min, old.shape, shape)), dtype) for old in olds]

    def _copy_the_rest(self, root: Path, inside: str) -> None:
        """Labels, tables, and what ties the images of a plate together."""
        stores = {x.metadata.native.group: (x, arrays) for x, arrays in self._series}  # type: ignore[attr-defined]
        outline, arrays = stores.get(inside) or self._series[0]
        source = zarr.open_array(root, path=arrays[0].path, mode="r")
        for entry in sorted((root / inside).iterdir()):
            name, new = f"{inside}/{entry.name}".strip("/"), self._path / inside / entry.name
            if any(group == name or group.startswith(name + "/") for group in stores):
                self._copy_the_rest(root, name)
            elif entry.name in _OF_THE_NODE and inside not in stores:
                new.write_bytes(_unconsolidated(entry))
            elif new.exists() or entry.name in (".zmetadata", *_OF_THE_NODE):
                continue
            elif entry.name in ("labels", "OME") and source.shape != arrays[0].shape:
                self._losses.append(f"not kept: {name}, which has the axes of the input")
            elif entry.name == "OME" and source.dtype != outline.pixels.dtype:
                self._losses.append(f"not kept: {name}, which states the type of the input")
            elif inside in stores and _is_array(entry):
                self._losses.append(f"not kept: the array {name}, which is no level of the pyramid")
            elif entry.is_dir():
                shutil.copytree(entry, new, copy_function=shutil.copyfile)
                for folder in (new, *(x for x in new.rglob("*") if x.is_dir())):
                    folder.chmod(self._path.stat().st_mode)  # The source may be read-only.
            else:
                shutil.copyfile(entry, new)


def _in_order(axes: str) -> str:
    """Time, channels, and the others as they come."""
    return "".join(sorted(axes, key=lambda letter: {"T": 0, "C": 1}.get(letter, 2)))


def _is_array(folder: Path) -> bool:
    node = folder / "zarr.json"
    return (folder / ".zarray").exists() or (
        node.is_file() and json.loads(node.read_bytes()).get("node_type") == "array"
    )


def _unconsolidated(node: Path) -> bytes:
    """Without the copy of its members' metadata, which may have changed."""
    fields = json.loads(data := node.read_bytes())
    return json.dumps(fields).encode() if fields.pop("consolidated_metadata", None) else data


def _updated(attributes: dict[str, Any], outline: Image) -> dict[str, Any]:
    ome = description(attributes := copy.deepcopy(attributes))
    for scales in ome["multiscales"]:
        if len(scales["datasets"]) > 1 and "nearest" not in str(scales.get("type")).lower():
            scales.pop("metadata", None)  # It names the program that made the old levels.
            scales |= {"type": "mean"} if "type" in scales else {}
    if outline.metadata.retoned:
        low, high = (0, 1) if outline.pixels.dtype.kind in "fb" else limits(outline.pixels.dtype)
        for channel in ome.get("omero", {}).get("channels", ()):
            channel["window"] = {"min": low, "max": high, "start": low, "end": high}
    return attributes


def _like(old: Any, store: Path, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    options = {"compressors": old.compressors or None, "attributes": old.attrs.asdict()}
    if old.dtype.newbyteorder("=") == dtype:
        options |= {"filters": old.filters or None, "fill_value": old.fill_value}
        dtype = old.dtype
    if old.metadata.zarr_format == 2:
        separator = old.metadata.dimension_separator
        options |= {
            "order": old.order,
            "chunk_key_encoding": {"name": "v2", "separator": separator},
        }
    else:
        options |= {"dimension_names": old.metadata.dimension_names}
        options |= {"chunk_key_encoding": old.metadata.chunk_key_encoding}
    for name, sides in (("chunks", old.chunks), ("shards", old.shards)):
        if sides:
            options[name] = tuple(
                x if new == was else 1 for x, new, was in zip(sides, shape, old.shape, strict=True)
            )
    return zarr.create_array(
        store,
        name=old.path or None,
        shape=shape,
        dtype=dtype.str,
        zarr_format=old.metadata.zarr_format,
        **options,
    )


def _units(array: Any) -> Iterable[Index]:
    """The regions that are each one file."""
    return itertools.product(*map(cuts, array.shape, array.shards or array.chunks))


def _shrink(above: Any, below: Any, picks: bool, place: Index) -> None:
    shrinking = Shrinking(above.shape, below.shape, picks)
    result = np.empty([part.stop - part.start for part in place], below.dtype.newbyteorder("="))
    whole = shrinking.source(place)
    if (
        math.prod(part.stop - part.start for part in whole) * above.dtype.itemsize
        > _LARGEST_UNIT_BYTES
    ):
        below[place] = shrinking.region(above.__getitem__, place, result)
        return
    samples = above[whole]  # Each chunk is decoded once.

    def read(index: Index) -> Pixels:
        pairs = zip(index, whole, strict=True)
        return samples[tuple(slice(x.start - of.start, x.stop - of.start) for x, of in pairs)]

    below[place] = shrinking.region(read, place, result)
