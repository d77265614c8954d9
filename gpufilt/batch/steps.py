"""One step of a pipeline: an operation, its arguments, and how often it is applied."""

import functools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from gpufilt.batch import syntax
from gpufilt.batch.arguments import Parameter, fingerprint, parameters_of, passed
from gpufilt.batch.channels import Selection, View, on_plain_array
from gpufilt.core.arrays import Array, device_of
from gpufilt.core.dtypes import DType
from gpufilt.core.interchange import is_masked
from gpufilt.core.layout import ChannelAxis, find_layout
from gpufilt.core.registry import Operation
from gpufilt.core.windows import Reach
from gpufilt.engine.call import Outline, Plan
from gpufilt.engine.stage import Stage
from gpufilt.filters.repetition import iterate, root
from gpufilt.filters.stencils import Stencil
from gpufilt.filters.tone.curves import program_stage
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, clamp

Warn = Callable[[str], None]

_EVERYTHING = Selection()
MOST_TIMES = 1_000_000


class Margins(NamedTuple):
    above: int = 0
    below: int = 0
    left: int = 0
    right: int = 0

    def then(self, other: "Margins") -> "Margins":
        """Those of one pipeline followed by another."""
        return Margins(*(first + second for first, second in zip(self, other, strict=True)))


@dataclass(frozen=True, eq=False)
class Step:
    """``str(step)`` is the text that rebuilds it. ``step_parsing`` builds checked ones."""

    function: Callable[..., Any]
    arguments: Mapping[str, Any] = field(default_factory=dict)
    times: int | Literal["root"] = 1
    bound: Callable[[Array], Array] | None = None
    """In place of the function, for a tile: the operation with its whole image's statistics."""
    selection: Selection = _EVERYTHING

    @property
    def operation(self) -> Operation | None:
        """The registry's entry; None for a function of the user's own."""
        return operation_of(self.function)

    @property
    def name(self) -> str:
        if self.operation is None:
            return getattr(self.function, "__name__", repr(self.function))
        return self.operation.name.replace("_", "-")

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return {} if self.operation is None else parameters_of(self.operation)

    def takes(self, name: str) -> bool:
        """Whether it has a parameter of that name, in the sense that our operations give it."""
        return (
            self.operation is not None
            and name in self.parameters
            and name not in self.operation.own
        )

    @property
    def keywords(self) -> dict[str, Any]:
        """The arguments as the function takes them."""
        return {name: passed(value) for name, value in self.arguments.items()}

    @functools.cached_property
    def reach(self) -> Reach | None:
        """How far an output pixel looks; None for the whole image."""
        if self.operation is None or self.operation.companions or self.times == "root":
            return None
        once = self.operation.reach(with_trial_spacing(self.keywords))
        return None if once is None else once.over(max(self.spatial_dims, 2)).times(self.times)

    @property
    def margins(self) -> Margins | None:
        """``reach`` within an image, as (above, below, left, right)."""
        if self.reach is None:
            return None
        (*_, above, left), (*_, below, right) = self.reach
        return Margins(above, below, left, right)

    @property
    def window_reach(self) -> Reach:
        """What it needs beyond its own image: a filter of volumes reads the slices around it."""
        if not self.takes_volumes:
            return Reach()
        once = self.operation and self.operation.reach(with_trial_spacing(self.keywords))
        once = (once or Reach((MOST_TIMES, 0, 0), (MOST_TIMES, 0, 0))).over(3)
        return once.times(MOST_TIMES if self.times == "root" else self.times)

    @functools.cached_property
    def spatial_dims(self) -> int:
        return 2 if self.operation is None else self.operation.spatial_dims(self.keywords)

    @property
    def projects(self) -> bool:
        """Whether it reduces the axis that its argument ``axis`` names."""
        return self.operation is not None and self.operation.projects

    @property
    def merges(self) -> bool:
        """Whether it makes one channel of all."""
        return self.operation is not None and self.operation.merges

    @property
    def settings(self) -> dict[str, Any]:
        """What is set beyond the operation's own arguments."""
        return self.selection.settings | ({} if self.times == 1 else {"times": self.times})

    def view(self, images: Any, channel_axis: ChannelAxis, levels: int | None) -> View | None:
        """What ``channels`` and ``space`` show the operation of such images, if they are set."""
        if not self.selection or self.operation is None:
            return None
        own = {name: x for name, x in self.arguments.items() if self.takes(name)}
        with blaming(self.name):
            return View.of(
                self.selection,
                self.operation.name,
                own,
                images,
                channel_axis,
                self.spatial_dims,
                levels,
            )

    def within(self, view: View) -> "Step":
        """One pass of the operation itself."""
        return Step(self.function, view.arguments(self.keywords, self.takes), 1, self.bound)

    @property
    def takes_volumes(self) -> bool:
        return self.spatial_dims == 3 or self.projects

    @property
    def takes_masked(self) -> bool:
        """Whether it can leave out the holes of a masked array."""
        return self.operation is not None and self.operation.takes_masked(
            with_trial_spacing(self.keywords)
        )

    def with_arguments(self, **arguments: Any) -> "Step":
        return replace(self, arguments={**self.arguments, **arguments})

    def with_spacing(self, spacing: Sequence[float]) -> "Step":
        """With a file's (z, y, x) in place of ``spacing=file``."""
        if not _wants_spacing(self.arguments):
            return self
        return self.with_arguments(spacing=tuple(spacing[-self.spatial_dims :]))

    @property
    def wraps(self) -> bool:
        """Whether some opposite edges of the image meet."""
        default = self.parameters["mode"].default if "mode" in self.parameters else None
        mode = self.arguments.get("mode", default)
        return "wrap" in (mode if isinstance(mode, tuple) else (mode,))

    @functools.cached_property
    def treats_images_alike(self) -> bool:
        """Whether an image gets the same result in a batch as alone."""
        if not self.takes("channel_axis") or self.takes("seed") or "channel_axis" in self.arguments:
            return False
        if self.spatial_dims != 2 or self.merges:
            return False
        has_arrays = any(isinstance(value, np.ndarray) for value in self.keywords.values())
        # The array of a whole-image operation may be a mask or reference that has its axes.
        if self.arguments.get("mask") is not None:
            return False
        return self.times != "root" and not (has_arrays and self.reach is None)

    def follows(self, shape: tuple[int, ...], channel_axis: int | None) -> bool:
        """Whether it takes the axes of such an array as its caller does, in any piece of it."""
        axes = len(shape)
        if channel_axis is None:
            same: list[Any] = [None]
        else:
            same = [channel_axis % axes, channel_axis % axes - axes]
            same += ["auto"] if find_layout(shape, "auto").channel_axis == same[0] else []
        return self.arguments.get("channel_axis", same[0]) in same

    @property
    def identity(self) -> str:
        """Text that changes with the step, and with the content of its files and arrays."""
        function = (
            self.name if self.operation and not self.operation.own else fingerprint(self.function)
        )
        selection = self.selection.settings if self.selection else ""
        return f"{function}{fingerprint(self.keywords)}{self.times}{selection}"

    def __str__(self) -> str:
        known = self.parameters
        settings = [
            f"{name}={known[name].format(value) if known else syntax.format_value(value)}"
            for name, value in self.arguments.items()
        ]
        settings += [f"{name}={syntax.format_value(x)}" for name, x in self.settings.items()]
        return f"{self.name}:{','.join(settings)}" if settings else self.name

    def apply(
        self,
        images: Array,
        channel_axis: ChannelAxis = "auto",
        levels: int | None = None,
        warn: Warn | None = None,
    ) -> Array:
        """Filter ``images``. The step's own arguments go before ``channel_axis`` and ``levels``."""
        keywords, ceiling = self._keywords(channel_axis, levels), self.ceiling(levels)

        def through_view(source: Array) -> Array:
            view = self.view(source, channel_axis, levels)
            assert view is not None
            inner = functools.partial(self.within(view).apply, levels=view.inner_levels, warn=warn)
            return view.around(inner, source)

        def once(source: Array) -> Array:
            if self.selection:
                return on_plain_array(through_view, source)
            result = self.bound(source) if self.bound else self.function(source, **keywords)
            return _saturated(result, ceiling)

        if self.times == 1:
            return once(images)
        if self.times != "root":
            return iterate(once, images, self.times)
        result, passes, converged = root(once, images)
        if not converged:
            (warn or _warn)(f"{self.name} reached no root: it was stopped after {passes} passes")
        return result

    def plan(self, outline: Outline, channel_axis: ChannelAxis, levels: int | None) -> Plan | None:
        """What one pass of it would give the engine, if it is staged."""
        operation = self.operation
        if operation is None or not operation.is_staged or self.bound:
            return None
        if (view := self.view(outline, channel_axis, levels)) is None:
            return self.function(outline, **self._keywords(channel_axis, levels))
        mask = self.keywords.get("mask") if self.takes("mask") else None
        inner = Outline(outline.like, *view.outline(outline.shape))
        plan = self.within(view).plan(inner, view.axis, view.inner_levels)
        if plan is None or self.takes("seed"):  # noise goes by a pixel's place among all channels
            return None
        if not isinstance(plan.work, Stage):
            return None if view.has_channels(mask) else plan
        # The stage is for the chosen channels alone, so it must not join a chain.
        stage = plan.work._replace(dtype=view.result_type(plan.work.dtype), is_whole=True)
        return Plan(find_layout(outline.shape, view.axis, axes=plan.layout.axes), stage, mask)

    def ceiling(self, levels: int | None) -> int | None:
        """What its results saturate to, as those of 8- and 16-bit data do by their dtype."""
        if levels is None or self.operation is None or self.operation.result != "same":
            return None
        is_set = any(
            self.takes(x) and x in self.arguments for x in ("levels", "value_range", "dtype")
        )
        return None if is_set else levels - 1

    def _keywords(self, channel_axis: ChannelAxis, levels: int | None) -> dict[str, Any]:
        keywords = self.keywords
        if self.takes("channel_axis"):
            keywords.setdefault("channel_axis", channel_axis)
        if levels is not None and self.takes("levels") and "value_range" not in keywords:
            keywords.setdefault("levels", levels)
        return keywords


def operation_of(function: Callable[..., Any]) -> Operation | None:
    if isinstance(function, Stencil):
        return function.operation
    operation = getattr(function, "operation", None)
    return (
        operation if isinstance(operation, Operation) and operation.function is function else None
    )


def _wants_spacing(arguments: Mapping[str, Any]) -> bool:
    return isinstance(arguments.get("spacing"), str) and arguments["spacing"] == "file"


def with_trial_spacing(keywords: dict[str, Any]) -> dict[str, Any]:
    """Until a file gives its spacing, one so wide that no length is too long for a window."""
    return keywords | {"spacing": 1e9} if _wants_spacing(keywords) else keywords


def type_name(images: Any) -> str | None:
    """The same in either byte order, and for PyTorch; None for a list."""
    dtype = getattr(images, "dtype", None)
    return None if dtype is None else getattr(dtype, "name", None) or str(dtype).rpartition(".")[2]


def _saturated(result: Array, ceiling: int | None) -> Array:
    name = type_name(result) or ""
    if ceiling is None or "int" not in name or ceiling >= np.iinfo(name).max:
        return result
    if is_masked(result):  # what its holes hold stays
        np.clip(result.data, 0, ceiling, out=result.data, where=~result.mask)
        return result
    with device_of(result):
        return result.clip(0, ceiling)


def saturating_stage(dtype: DType, ceiling: int | None) -> list[Stage]:
    """``_saturated`` for a chain."""
    if ceiling is None or dtype.kind not in "iu" or ceiling >= np.iinfo(dtype).max:
        return []
    return [program_stage(PixelProgram(_clamped), [ceiling], dtype)]


def _clamped(inputs: Sequence[Value]) -> Value:
    return clamp(inputs[0], 0, inputs[0].tracer.parameter(0, inputs[0].dtype))


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=5)


@contextmanager
def blaming(name: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name.replace('_', '-')}: {error}") from None
