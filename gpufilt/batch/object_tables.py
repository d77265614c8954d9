"""Measuring the objects of image files, into one CSV file."""

import csv
import os
import pickle
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from io import TextIOWrapper
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpufilt import io
from gpufilt.backends.devices import to_device
from gpufilt.batch.arguments import parameters_of
from gpufilt.batch.file_steps import Fitted
from gpufilt.batch.holes import apply_to_part, finds_objects, makes_mask
from gpufilt.batch.step_parsing import find_operation
from gpufilt.batch.steps import Step, Warn
from gpufilt.core import notices
from gpufilt.core.arrays import Array, device_of, upload
from gpufilt.core.space import parse_spacing
from gpufilt.filters.objects.labelling import label
from gpufilt.filters.objects.marks import parse_connectivity
from gpufilt.filters.objects.measuring import Column, measure
from gpufilt.io.atomic import complete_file

Table: TypeAlias = dict[str, Column]

_ROWS_AT_ONCE = 1 << 14
_NO_MASK = (
    "the mask has more than one value besides 0, and all of them count as objects; end the steps "
    "with a threshold, or pass --labels if the values are labels"
)


class Measuring(NamedTuple):
    steps: tuple[Step, ...]
    connectivity: int | None
    """None if the steps leave labels, and not a mask."""
    last: Step
    """``measure``, which is fitted to a file's axes and spacing as the steps are."""
    along: str | None

    @classmethod
    def of(
        cls,
        steps: Sequence[Step],
        connectivity: int | None,
        is_labelled: bool,
        is_volume: bool,
        spacing: str | None,
        along: str | None,
    ) -> "Measuring":
        flat = max((at + 1 for at, step in enumerate(steps) if step.projects), default=0)
        is_volume = is_volume or any(step.spatial_dims == 3 for step in steps[flat:])
        pitch: Any = spacing and parameters_of(find_operation("measure"))["spacing"].parse(
            spacing, None
        )
        axes = 3 if is_volume or np.shape(pitch) == (3,) else 2
        if pitch != "file":
            parse_spacing(pitch, axes)
        labellers = [step for step in steps[flat:] if step.function is label]
        if labellers and labellers[-1].spatial_dims != axes:
            raise ValueError("the objects are measured in a volume, so label needs spatial_dims=3")
        if not (is_labelled or labellers):
            connectivity = parse_connectivity(1 if connectivity is None else connectivity, axes)
        elif connectivity is not None:
            raise ValueError("--connectivity is for a mask, but these objects are labelled already")
        last = Step(measure, {"spacing": pitch, "spatial_dims": axes})
        return cls(tuple(steps), connectivity, last, along)

    def tables(self, image: io.Image, device: str, warn: Warn) -> Iterator[tuple[int, Table]]:
        """The table of each page or volume of a file, after the number of its first page."""
        first = 1
        for series in image.series:
            pages = first + np.arange(len(series.frames)).reshape(series.batch_shape)
            first += pages.size
            if series.colour == "mask":
                continue
            is_signed = series.pixels.dtype.kind == "i"
            own = _with_black_as_zero(self.steps) if is_signed else self.steps
            fitted = Fitted.to(series, (*own, self.last), self.along)
            (*steps, last), part = fitted.steps, _without_nan(fitted.part(series))
            pixels = to_device(part.array, device)
            with device_of(pixels), notices.listening(warn):
                mask = apply_to_part(tuple(steps), pixels, part, warn)
                projections = tuple(step for step in steps if step.projects)
                pixels = apply_to_part(projections, pixels, part, None)
                labels = self._labels(mask, part, projections, warn)
            batch, pages = labels.shape[: -last.spatial_dims], pages.transpose(fitted.order)
            for place in np.ndindex(batch):
                yield (
                    int(pages[place].min()),
                    measure(labels[place], pixels[place], **last.keywords),
                )

    def _labels(self, mask: Array, part: io.Part, projections: Sequence[Step], warn: Warn) -> Array:
        has_channels = part.channel_axis is not None
        if has_channels and mask.ndim == part.array.ndim - len(projections):
            if not bool((mask == mask[..., :1]).all()):
                raise ValueError(
                    f"the mask has {mask.shape[-1]} channels that differ; begin with -f to-grey, "
                    "or pass --labels if a palette's indices are labels"
                )
            mask = mask[..., 0]
        if part.mask is not None:
            valid: Any = part.mask.all(-1) if has_channels else part.mask
            for step in projections:
                valid = valid.any(step.arguments["axis"])
            mask = mask.copy()
            mask[upload(mask, ~valid)] = 0
        if self.connectivity is None:
            return _as_integers(mask)
        if not bool(((mask == 0) | (mask == mask.max())).all()):
            warn(_NO_MASK)
        axes = self.last.spatial_dims
        return label(mask, self.connectivity, spatial_dims=axes, channel_axis=None)


def _with_black_as_zero(steps: Sequence[Step]) -> list[Step]:
    """On a signed grey scale, the thresholds whose masks are taken for objects must give bool."""
    found, is_taken = list[Step](), True
    for step in reversed(steps):
        is_changed = makes_mask(step) and is_taken and "dtype" not in step.arguments
        found.insert(0, step.with_arguments(dtype="bool") if is_changed else step)
        is_taken = finds_objects(step) or (is_taken and not makes_mask(step))
    return found


def _without_nan(part: io.Part) -> io.Part:
    """NaN outlives a threshold and is not 0, so it is no-data even if the file does not say so."""
    if part.array.dtype.kind != "f" or not (holes := np.isnan(part.array)).any():
        return part
    return replace(part, mask=~holes if part.mask is None else part.mask & ~holes)


def _as_integers(labels: Array) -> Array:
    """ImageJ has no 32-bit integers, and so keeps many labels as floats."""
    if labels.dtype.kind in "iu":
        return labels
    with np.errstate(invalid="ignore"):
        whole = labels.astype(np.int64)
    if not bool((whole == labels).all()):
        raise ValueError("labels must be whole numbers, but some of these are not")
    return whole


def as_text(path: str) -> str:
    """The same path, in a form that no spreadsheet takes for a formula, a number or a date."""
    is_plain = re.match(r"[^\W\d_]|\.*[/\\]", path) and re.search(r"[/\\]|\.[^\W\d]", path)
    return path if is_plain else os.curdir + os.sep + path


def write_tables(path: Path, tables: Iterable[tuple[str, int, Table]]) -> int:
    """Write a row for each object of each (file, page, table), and return how many there are.

    Files may differ in their channels, so the rows wait on disk until all columns are known.
    """
    names, parts, count, is_ascii = dict[str, None](), 0, 0, True
    with complete_file(path) as file, tempfile.TemporaryFile(dir=path.parent) as spool:
        for source, page, table in tables:
            pickle.dump((as_text(source), page, table), spool)
            names |= dict.fromkeys(table)
            parts, is_ascii = parts + 1, is_ascii and source.isascii()
        spool.seek(0)
        # Without the mark, Excel reads UTF-8 as the system's code page.
        text = TextIOWrapper(file, "ascii" if is_ascii else "utf-8-sig", "backslashreplace", "")
        csv.writer(text).writerow(["file", "page", *names])
        # Quotes keep a name in one cell where the separator is a semicolon.
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        for source, page, table in (pickle.load(spool) for _ in range(parts)):
            count += len(table["label"])
            writer.writerows((source, page, *row) for row in _rows(table, list(names)))
        text.detach()
    return count


def _rows(table: Table, names: Sequence[str]) -> Iterator[tuple[Any, ...]]:
    for start in range(0, len(table["label"]), _ROWS_AT_ONCE):
        piece = {name: column[start : start + _ROWS_AT_ONCE] for name, column in table.items()}
        empty = [""] * len(piece["label"])
        numbers = {x: (y.astype(int) if y.dtype == bool else y).tolist() for x, y in piece.items()}
        yield from zip(*(numbers.get(name, empty) for name in names), strict=True)
