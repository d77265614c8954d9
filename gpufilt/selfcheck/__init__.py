"""Holding a GPU's results against the CPU's, for every operation and every kernel."""

import platform
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.devices import to_device
from gpufilt.batch.pipeline import Pipeline
from gpufilt.batch.step_parsing import find_operation
from gpufilt.core.arrays import Array
from gpufilt.core.forcing import force
from gpufilt.core.registry import Arguments, Operation, operations
from gpufilt.filters.rank.directional import directional_median
from gpufilt.selfcheck import cases
from gpufilt.selfcheck.cases import SHAPE, Setting
from gpufilt.selfcheck.tolerances import difference

__all__ = ["SHAPE", "Check", "checks", "cpu_fault", "describe_cpu", "difference", "sample_images"]


class Check(NamedTuple):
    operation: Operation
    dtype: str = "uint8"
    changes: Arguments | None = None
    setting: Setting = Setting()

    def __str__(self) -> str:
        details = [f"{name}={_brief(value)}" for name, value in (self.changes or {}).items()]
        return " ".join([self.operation.name, self.dtype, *details, *self.setting.words()])

    def images(self) -> Array:
        """A batch, or one image for an operation that takes no more."""
        batch = sample_images(self.dtype, self.setting.shape)
        if self.setting.is_rough:
            _roughen(batch)
        if self.operation.topic == "Objects":
            batch[batch < np.nanmedian(batch)] = 0  # their background
        return batch if self.operation.subject == "images" or self.operation.own else batch[0]

    def arguments(self) -> dict[str, Any]:
        usual: dict[str, Any] = {"seed": 1}
        if "int32" in self.dtype or "int64" in self.dtype:
            usual["value_range"] = (0, 65535)
        usual = {name: value for name, value in usual.items() if name in self.operation.parameters}
        return usual | dict(self.operation.example) | dict(self.changes or {})

    def run(self, images: Array, **border: Any) -> Any:
        arguments = {self.operation.subject: images} | self.arguments() | border
        return self.operation.function(**arguments)

    def fault_on(self, device: str) -> str | None:
        """What is wrong with the result on ``device``, if anything is."""
        images = self.images()
        is_exact = self.operation.result in ("exact", "bool", "int32") or self.setting.is_exact
        try:
            for mode in self.setting.modes or [None]:
                border = {"mode": mode, "cval": 7} if mode else {}
                with force(**dict(self.setting.forced)):
                    result = self.run(to_device(images, device), **border)
                if fault := difference(result, self.run(images, **border), is_exact):
                    return f"{fault} in the mode {mode!r}" if mode else fault
        except Exception as error:  # a driver may raise anything, and the rest should still run
            return f"{type(error).__name__}: {error}"
        return None


class StreamCheck(NamedTuple):
    """Images on their way up, through the steps and down, as in ``gpufilt run``."""

    steps: tuple[str, ...]
    shape: tuple[int, ...]

    def __str__(self) -> str:
        return f"streams {' '.join(self.steps)}"

    def fault_on(self, device: str) -> str | None:
        pipeline, images = Pipeline(*self.steps), sample_images("uint8", self.shape)
        frames = [*images, *(image[1:] for image in images[:3])]
        try:
            results = list(pipeline.map(frames, device=device))
            return difference(results, [pipeline(frame) for frame in frames], False)
        except Exception as error:
            return f"{type(error).__name__}: {error}"


def checks(names: Sequence[str] | None = None) -> list[Check | StreamCheck]:
    """Those of the operations ``names``, or all."""
    wanted = [find_operation(name).name for name in names or operations()]
    found: list[Check | StreamCheck] = [Check(operations()[name]) for name in wanted]
    for name, *rest in cases.BEYOND_EXAMPLES:
        if name in wanted or not names:
            own = cases.STENCILS.get(name)
            found.append(Check(own.operation if own else operations()[name], *rest))  # type: ignore[arg-type]
    return found + [StreamCheck(*case) for case in cases.STREAMS if not names]


def _brief(value: Any) -> str:
    return "x".join(map(str, value.shape)) if isinstance(value, np.ndarray) else str(value)


def describe_cpu() -> str:
    from gpufilt.backends.cpu.jit.target import NAME, VECTOR_BYTES

    return f"{platform.machine()} ({NAME}), {8 * VECTOR_BYTES}-bit vectors"


def cpu_fault() -> str | None:
    """What is wrong with code compiled for this processor, judged by NumPy."""
    images = sample_images("uint8")
    lines = np.lib.stride_tricks.sliding_window_view(images, 5, axis=2)
    return difference(directional_median(images, 5)[:, :, 2:-2], np.sort(lines)[..., 2], True)


def sample_images(dtype: str, shape: tuple[int, ...] = SHAPE) -> Array:
    """Waves with noise, over the grey scale."""
    *_, rows, columns, _ = np.indices(shape)
    values = 0.5 + 0.3 * np.sin(rows / 5) * np.cos(columns / 7)
    values = np.clip(values + np.random.default_rng(0).normal(0, 0.1, shape), 0, 1)
    if np.dtype(dtype).kind == "f":
        return values.astype(dtype)
    top = 1 if dtype == "bool" else min(np.iinfo(dtype).max, 65535)
    return np.rint(values * top).astype(dtype)


def _roughen(images: Array) -> None:
    """Add flat patches, the ends of the type's range, and negative values and NaN if it has any."""
    kind, rng = images.dtype.kind, np.random.default_rng(1)
    if kind in "if":
        images -= images.max() // 2 if kind == "i" else 0.5
    ends = (-1.0, 1.0) if kind == "f" else (np.iinfo(images.dtype).min, np.iinfo(images.dtype).max)
    for end, columns in zip(ends, (slice(2, 14), slice(-20, None)), strict=True):
        images[..., 3:15, columns, :] = end
        images[rng.random(images.shape) < 0.01] = end
    if kind == "f":
        images[..., -2, 1, 0] = images[..., 20, -25, -1] = images[..., 0, 0, 0] = np.nan
