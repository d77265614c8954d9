"""The steps for one file: which of its axes is the third, its spacing, and what they make of it."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpufilt import io
from gpufilt.batch.arguments import FileArgument, channel_pages
from gpufilt.batch.holes import finds_objects, makes_mask
from gpufilt.batch.steps import Step
from gpufilt.filters.tone.stretching import rescale
from gpufilt.io import nodata
from gpufilt.io.formats import Compression, Palette
from gpufilt.io.image import Alpha
from gpufilt.io.samples import Pixels

_Entry = TypeVar("_Entry")
_TONE_TOPICS = ("Histograms", "Point operations", "Thresholds", "Derivatives and ridges")
_OTHER_TONES = ("local-threshold", "homomorphic", "spectrum", "gradient-direction")
_NEVER_NEGATIVE = ("label", "distance-transform")
_BLACK_IS_ONE = (
    "0 is this file's no-data value, so the mask's background is 1; steps that look for objects "
    "in it must come in the same run"
)


class Options(NamedTuple):
    """How a run reads and writes its files."""

    alpha: Alpha = "weigh"
    palette: Palette = "colours"
    compression: Compression | None = None
    along: str | None = None
    stack: bool = False

    @property
    def reading(self) -> dict[str, Any]:
        """What ``io.load`` has to be told."""
        chosen = {"alpha": self.alpha, "palette": self.palette}
        return {key: x for key, x in chosen.items() if x != self._field_defaults[key]}

    @property
    def words(self) -> tuple[str, ...]:
        """Those that are not the default, as on the command line."""
        chosen = {k: x for k, x in self._asdict().items() if x != self._field_defaults[k]}
        return tuple(f"--{key}" if x is True else f"--{key} {x}" for key, x in chosen.items())


def parse_along(along: str | None) -> str | None:
    if along is None:
        return None
    letter = {"pages": "I"}.get(along.lower(), along.upper()) if isinstance(along, str) else ""
    if len(letter) != 1 or not "A" <= letter <= "Z" or letter in "XYS":
        raise ValueError(f"along must name an axis of the pages, such as Z, T or C, not {along!r}")
    return letter


class Fitted(NamedTuple):
    """Steps, for an array of a file whose pages' axes have been put in ``order``."""

    steps: tuple[Step, ...]
    order: tuple[int, ...]
    """The third axis comes last, after those that take its place once it is projected."""

    @classmethod
    def to(cls, image: io.Image, steps: Sequence[Step], along: str | None) -> "Fitted":
        left, thirds, fitted = list(range(len(image.batch_shape))), list[int](), list[Step]()
        third: int | None = None
        if image.colour == "cmyk":
            _refuse_inks(steps)
        for step in single_projections(steps):
            if step.takes_volumes and third is None:
                named = along if not thirds or along in [image.axes[at] for at in left] else None
                third = _third_axis(image, left, step, named)
                left.remove(third)
                thirds.insert(0, third)
            step = _with_spacing(step, image, third)
            if step.projects:
                step, third = step.with_arguments(axis=len(left)), None
            fitted.append(step)
        order = (*left, *thirds)
        channels = next((at for at, axis in enumerate(left) if image.axes[axis] == "C"), None)
        fitted = [_with_channels_at(channels, step, image) for step in fitted]
        for name in ("mask", "other"):
            fitted = [_with_turned(name, order, step, image) for step in fitted]
        return cls(tuple(fitted), order)

    @property
    def projected(self) -> tuple[int, ...]:
        """The axes of the file that the result lacks."""
        return self.order[::-1][: sum(step.projects for step in self.steps)]

    def arranged(self, array: Pixels) -> Pixels:
        return array.transpose(self.of_axes(range(array.ndim)))

    def of_axes(self, entries: Sequence[_Entry]) -> tuple[_Entry, ...]:
        """What goes with each axis of the file, in the order of the array."""
        return (*(entries[at] for at in self.order), *entries[len(self.order) :])

    def to_file(self, entries: Sequence[_Entry]) -> tuple[_Entry, ...]:
        """The way back, for the axes of the result."""
        kept = self.order[: len(self.order) - len(self.projected)]
        return (*(entries[at] for at in np.argsort(kept)), *entries[len(kept) :])

    def restored(self, result: Pixels) -> Pixels:
        return result.transpose(self.to_file(range(result.ndim))) if self.order else result

    def part(self, image: io.Image) -> io.Part:
        part = image.part()
        mask, weights = (x if x is None else self.arranged(x) for x in (part.mask, part.weights))
        return replace(part, array=self.arranged(part.array), mask=mask, weights=weights)

    def result(self, image: io.Image, array: Pixels) -> io.Image:
        """``image``, which is one series, with what the steps made of its ``part``."""
        for axis in sorted(self.projected, reverse=True):
            image = _without_axis(image, axis)
        is_counted = any(step.name in _NEVER_NEGATIVE for step in self.steps)
        # A label that equals the no-data value would move by one, into another object.
        is_spared = is_counted and array.dtype.kind in "if" and (image.metadata.nodata or 0) >= 0
        return image.with_results([self.restored(array)], nodata=-1 if is_spared else None)


def single_projections(steps: Sequence[Step]) -> list[Step]:
    """Each projection takes another axis, so one that repeats is spelt out."""
    if any(step.projects and step.times == "root" for step in steps):
        raise ValueError("project cannot be repeated until nothing changes")
    return [
        own
        for step in steps
        for own in ([replace(step, times=1)] * int(step.times) if step.projects else [step])
    ]


def _refuse_inks(steps: Sequence[Step]) -> None:
    """Four channels of ink would pass for RGB with alpha."""
    for step in steps:
        if step.merges and len(step.arguments.get("weights", ())) == 4:
            return
        if step.merges or step.selection.converts or step.name in ("binarize", "convert-color"):
            raise ValueError(f"the step {step} takes RGB, but this file is CMYK; convert it first")


def _third_axis(image: io.Image, left: list[int], step: Step, along: str | None) -> int:
    axes = "".join(image.axes[at] for at in left) + image.axes[len(image.batch_shape) :]
    doing = f"{step.name} {'reduces a stack' if step.projects else 'filters volumes'}"
    if step.projects and "axis" in step.arguments:
        if not -len(axes) <= (axis := step.arguments["axis"]) < len(axes) or axis % len(
            axes
        ) >= len(left):
            raise ValueError(
                f"{doing}, but axis={axis} is none of pages in this file's axes, {axes}"
            )
        return left[axis % len(axes)]
    found = [at for letter in along or "ZTI" for at in left[::-1] if image.axes[at] == letter]
    if found:
        return next((at for at in found if image.pixels.shape[at] > 1), found[0])
    if along:
        unnamed = "; its pages are its third axis without --along" if "I" in axes else ""
        raise ValueError(f"this file has no axis {along} to go along: its axes are {axes}{unnamed}")
    remedy = "--along chooses another" if left else "--stack takes a folder's files as slices"
    raise ValueError(f"{doing}, but this file's axes are {axes}, with no slices or times; {remedy}")


def _with_spacing(step: Step, image: io.Image, third: int | None) -> Step:
    if not isinstance(step.arguments.get("spacing"), str) or not step.takes("spacing"):
        return step
    spacing, resolution = dict(image.metadata.spacing), image.metadata.resolution
    if resolution and resolution.unit and not {"X", "Y"} & spacing.keys():
        spacing |= {"X": 1 / resolution.x, "Y": 1 / resolution.y}
    letters = ("Z" if third is None else image.axes[third].replace("I", "Z")) + "YX"
    if missing := [x for x in letters[-step.spatial_dims :] if x not in spacing]:
        raise ValueError(
            f"{step.name} has spacing=file, but this file states none along "
            f"{' and '.join(missing)}; give it as numbers"
        )
    return step.with_spacing([spacing.get(letter, 1) for letter in letters])


def _with_channels_at(axis: int | None, step: Step, image: io.Image) -> Step:
    """Pages along C are the channels, for a step that tells channels apart."""
    if "channel_axis" in step.arguments or not step.takes("channel_axis"):
        return step
    count = 1 if axis is None or image.channel_axis else channel_pages(image)
    if step.merges and count > 1:
        raise ValueError(
            f"{step.name} takes a pixel's channels, but this file keeps them as pages; "
            "-f project:mean --along C merges those"
        )
    tells_apart = bool(step.selection)
    for name in filter(step.takes, ("flat", "dark")):
        if (
            isinstance(frames := step.arguments.get(name), FileArgument)
            and frames.channel_pages > 1
        ):
            if frames.channel_pages != count:
                raise ValueError(
                    f"{name} has {frames.channel_pages} channels along C, but this file has {count}"
                )
            tells_apart = True
    return step.with_arguments(channel_axis=axis) if tells_apart and count > 1 else step


def _with_turned(name: str, order: tuple[int, ...], step: Step, image: io.Image) -> Step:
    """An array that has all of the file's axes is turned with them."""
    array, plane = step.keywords.get(name), image.pixels.shape[: len(order) + 2]
    if order == tuple(sorted(order)) or getattr(array, "shape", ())[: len(plane)] != plane:
        return step
    return step.with_arguments(**{name: Fitted((), order).arranged(np.asarray(array))})


def _without_axis(image: io.Image, axis: int) -> io.Image:
    """What a projection goes into: a pixel is a hole, or transparent, if it is in every slice."""
    holes = nodata.places(image.pixels, image.metadata.nodata)
    if holes is None:
        pixels = image.pixels.take(0, axis)
    else:
        pixels = np.take_along_axis(image.pixels, holes.argmin(axis, keepdims=True), axis).squeeze(
            axis
        )
    for channel in image.alpha_channels:
        pixels[..., channel] = image.pixels[..., channel].max(axis)
    spacing = {
        k: x for k, x in image.metadata.spacing.items() if k != image.axes[axis].replace("I", "Z")
    }
    return replace(
        image,
        pixels=pixels,
        axes=image.axes[:axis] + image.axes[axis + 1 :],
        mask=None if image.mask is None else np.asarray(image.mask.any(axis)),
        metadata=replace(image.metadata, durations=None, spacing=spacing),
    )


def history(steps: Sequence[Step], options: Options) -> tuple[str, ...]:
    """What an output says was done to it."""
    return (*map(str, steps), *options._replace(compression=None).words)


def with_history(image: io.Image, steps: Sequence[Step], done: tuple[str, ...]) -> io.Image:
    known = [step.operation for step in steps if step.operation is not None]
    retoned = any(own.topic in _TONE_TOPICS for own in known) or any(
        x.name in _OTHER_TONES for x in steps
    )
    mixing = [own.name for own in known if own.result != "exact" and not own.projects]
    losses = image.losses
    if image.metadata.palette is not None and mixing:
        losses += (
            f"{mixing[0]} computes with the indices, so it may give classes that were not there",
        )
    is_mask = any(makes_mask(x) or finds_objects(x) or x.name == "canny" for x in steps)
    is_counted = any(step.name in _NEVER_NEGATIVE for step in steps)
    if is_mask and not is_counted and image.metadata.nodata == 0 and image.pixels.dtype.kind == "u":
        losses += (_BLACK_IS_ONE,)
    return replace(
        image, metadata=replace(image.metadata, steps=done, retoned=retoned), losses=losses
    )


def bound_for(format: str, steps: tuple[Step, ...], image: io.Image) -> tuple[Step, ...]:
    """The steps for a format. A last ``rescale`` must not leave 0 to 1 where floats do not fit."""
    target, source = io.FORMATS[format], image.pixels.dtype
    bits = 16 if format == "dicom" else target.bits
    if (
        bits is None
        or not steps
        or steps[-1].function is not rescale
        or f"f{source.itemsize}" in target.dtypes * (source.kind == "f")
    ):
        return steps
    is_chosen = any(
        "int" in (step.arguments.get("dtype") or "") for step in steps if step.operation
    )
    if is_chosen or steps[-1].arguments.keys() & {"dtype", "levels", "value_range"}:
        return steps
    is_deep = source.itemsize > 1 and (bits > 8 or source.name == "uint16")
    return (*steps[:-1], _with_scale(steps[-1], "uint16" if is_deep else "uint8", image.levels))


@functools.lru_cache(maxsize=16)  # files are only batched if they have the very same steps
def _with_scale(step: Step, dtype: str, levels: int | None) -> Step:
    return step.with_arguments(dtype=dtype, levels=levels)
