"""Holding a GPU's results against the CPU's, for every operation and every kernel."""

import dataclasses
import platform
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.devices import to_device
from gpufilt.batch.steps import find_operation
from gpufilt.core.arrays import Array, on_gpu
from gpufilt.core.registry import Arguments, Operation, operations
from gpufilt.filters.rank.directional import directional_median

SHAPE = (2, 37, 45, 3)

# Arguments that reach the kernels which the operations' own examples do not.
_BEYOND_EXAMPLES: list[tuple[str, str, Arguments]] = [
    ("max_median", "uint16", {}),
    ("max_median", "float32", {}),
    ("max_median", "uint8", {"size": 33}),
    ("median", "float32", {"size": 15}),
    ("median", "uint8", {"size": 35}),
    ("median", "uint16", {"size": 35}),
    ("mean", "uint8", {"size": 21}),
    ("nearest_mean", "uint8", {"size": 7}),
    ("equalize", "uint16", {}),
    ("equalize", "float32", {"levels": 100_000, "luminance": True}),
    ("local_equalize", "uint16", {"size": 81}),
    ("minimum", "uint8", {"size": 21}),
    ("trimmed_mean", "uint8", {"size": 9}),
    ("adaptive_median", "uint8", {"max_size": 9}),
    ("vector_median", "uint8", {"size": (1, 9)}),
    ("vector_median", "uint8", {"footprint": [[1, 0, 1, 0, 1, 0, 1, 0, 1]]}),
]


class Check(NamedTuple):
    operation: Operation
    dtype: str = "uint8"
    changes: Arguments | None = None

    def __str__(self) -> str:
        details = [f"{name}={value}" for name, value in (self.changes or {}).items()]
        return " ".join([self.operation.name, self.dtype, *details])

    def images(self) -> Array:
        """A batch, or one image for an operation that takes no more."""
        batch = sample_images(self.dtype)
        return batch if self.operation.subject == "images" else batch[0]

    def arguments(self) -> dict[str, Any]:
        usual: dict[str, Any] = {"seed": 1}
        if "int32" in self.dtype or "int64" in self.dtype:
            usual["value_range"] = (0, 65535)
        usual = {name: value for name, value in usual.items() if name in self.operation.parameters}
        return usual | dict(self.operation.example) | dict(self.changes or {})

    def run(self, images: Array) -> Any:
        return self.operation.function(**{self.operation.subject: images}, **self.arguments())

    def fault_on(self, device: str) -> str | None:
        """What is wrong with the result on ``device``, if anything is."""
        images = self.images()
        try:
            result = self.run(to_device(images, device))
            return difference(result, self.run(images), self.operation.result == "exact")
        except Exception as error:  # a driver may raise anything, and the rest should still run
            return f"{type(error).__name__}: {error}"


def checks(names: Sequence[str] | None = None) -> list[Check]:
    """Those of the operations ``names``, or of all."""
    wanted = [find_operation(name).name for name in names or operations()]
    further = [
        Check(operations()[name], dtype, changes)
        for name, dtype, changes in _BEYOND_EXAMPLES
        if name in wanted
    ]
    return [Check(operations()[name]) for name in wanted] + further


def describe_cpu() -> str:
    from gpufilt.backends.cpu.jit.target import VECTOR_BYTES

    return f"{platform.machine()}, {8 * VECTOR_BYTES}-bit vectors"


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
    return np.rint(values * (1 if dtype == "bool" else min(np.iinfo(dtype).max, 65535))).astype(
        dtype
    )


def difference(actual: Any, expected: Any, exact: bool) -> str | None:
    """How two results differ by more than the library's tolerances allow; None if they do not."""
    if dataclasses.is_dataclass(expected):
        actual, expected = vars(actual), vars(expected)
    if isinstance(expected, dict):
        actual, expected = list(actual.items()), list(expected.items())
    if isinstance(expected, tuple | list):
        if len(actual) != len(expected):
            return f"{len(actual)} parts, not {len(expected)}"
        found = (difference(*pair, exact) for pair in zip(actual, expected, strict=True))
        return next(filter(None, found), None)
    if not isinstance(expected, np.ndarray | np.generic | float | int):
        return None if str(actual) == str(expected) else f"{actual}, not {expected}"
    actual = to_device(actual, "cpu") if on_gpu(actual) else np.asarray(actual)
    return _array_difference(actual, np.asarray(expected), exact)


def _array_difference(actual: Array, expected: Array, exact: bool) -> str | None:
    if (actual.shape, actual.dtype) != (expected.shape, expected.dtype):
        return f"{actual.dtype} {actual.shape}, not {expected.dtype} {expected.shape}"
    if exact:
        wrong = (actual != expected) & ((actual == actual) | (expected == expected))
    else:
        magnitude = np.abs(expected[np.isfinite(expected)].astype(float)).max(initial=0)
        is_float = expected.dtype.kind == "f"
        allowed = magnitude * max(1e-4, np.finfo(expected.dtype).eps) if is_float else 1
        wrong = ~np.isclose(actual.astype(float), expected.astype(float), 0, allowed, True)
    return f"{wrong.sum()} of {wrong.size} values differ" if wrong.any() else None
