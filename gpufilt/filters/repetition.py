"""Applying a filter again and again: a number of times, or until nothing changes."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import is_dask_array

from gpufilt.core import checks
from gpufilt.core.arrays import Array, clean, device_of, on_gpu
from gpufilt.core.dtypes import supported
from gpufilt.core.interchange import adopt, hand_back, is_labelled, is_masked, lazily_if_stored
from gpufilt.core.tensors import is_bfloat16

_HOST_PIECE = 1 << 18  # small, so that the first difference ends a comparison early
_DEVICE_PIECE = 1 << 24  # large, as each piece waits for the GPU


class Root(NamedTuple):
    """What `root` returns."""

    image: Array
    iterations: int
    """The passes that changed something."""
    converged: bool
    """Whether a pass changed nothing."""


def iterate(operation: Callable[[Array], Array], images: Array, times: int) -> Array:
    """Apply an operation several times, each time to its last result.

    Parameters
    ----------
    operation : callable
        Takes images and returns images: an operation, a pipeline or a function of your own.
    images : array, shape (..., rows, columns[, channels])
        One image or a batch, on the CPU or a GPU.
    times : int
        How many passes; 0 gives a copy.

    Examples
    --------
    >>> gf.iterate(lambda image: gf.maximum(image, 3), np.array([[0, 0, 0, 0, 7]]), 2)
    array([[0, 0, 7, 7, 7]])
    """
    _check_callable(operation)
    if checks.integer("times", times, 0) == 0:
        if is_masked(images) or is_labelled(images) or is_bfloat16(images):
            return copy.deepcopy(images)
        return hand_back(_snapshot(images, "images"), images)
    for _ in range(times):
        images = _one_pass(operation, images)
    return images


def root(operation: Callable[[Array], Array], images: Array, max_iterations: int = 1000) -> Root:
    """Repeat an operation until nothing changes.

    Some images flip between two states for ever. That is detected, and ends the search with
    ``converged`` false. A batch is treated as a whole. Each pass waits for a GPU, and computes
    a Dask array.

    Parameters
    ----------
    operation : callable
        Takes images and returns images: an operation, a pipeline or a function of your own.
    images : array, shape (..., rows, columns[, channels])
        One image or a batch, on the CPU or a GPU.
    max_iterations : int
        The most passes to make.

    Returns
    -------
    image : array
        The result of the last pass.
    iterations : int
        How many passes changed something.
    converged : bool
        Whether the last pass changed nothing.

    Examples
    --------
    >>> gf.root(lambda image: gf.maximum(image, 3), np.array([[0, 0, 0, 7]]))
    Root(image=array([[7, 7, 7, 7]]), iterations=3, converged=True)
    """
    _check_callable(operation)
    max_iterations = checks.integer("max_iterations", max_iterations, 1)
    # Copies are compared, as an operation may write every result to the same array.
    earlier, previous = None, _snapshot(images, "images")
    for changes in range(max_iterations):
        images = _one_pass(operation, images)
        if is_dask_array(images):
            images = images.persist()
        current = _snapshot(images, "the result of operation")
        if _alike(current, previous):
            return Root(images, changes, True)
        if earlier is not None and _alike(current, earlier):
            return Root(images, changes + 1, False)
        earlier, previous = previous, current
    return Root(images, max_iterations, False)


def _check_callable(operation: object) -> None:
    if not callable(operation):
        shown = repr(operation) if isinstance(operation, str) else type(operation).__name__
        raise TypeError(
            f"operation must be a function or a pipeline, such as gpufilt.median, not {shown}"
        )


def _one_pass(operation: Callable[[Array], Array], images: Array) -> Array:
    result = operation(images)
    if result is None or isinstance(result, tuple):
        raise TypeError(f"operation must return images, not {type(result).__name__}")
    return result


def _snapshot(images: Any, name: str) -> Array:
    images = lazily_if_stored(images.data if is_masked(images) or is_labelled(images) else images)
    if is_dask_array(images):
        return images.copy()
    array = adopt(images, name)
    supported(array.dtype, name)
    with device_of(array):
        cleaned = clean(array)
        return cleaned.copy() if cleaned is array else cleaned


def _alike(first: Array, second: Array) -> bool:
    if first.shape != second.shape or first.dtype != second.dtype:
        return False
    if is_dask_array(first) or is_dask_array(second):
        return bool(_matches(first, second).all())
    piece = _DEVICE_PIECE if on_gpu(first) else _HOST_PIECE
    with device_of(first):
        first, second = first.reshape(-1), second.reshape(-1)
        return all(
            bool(_matches(first[start : start + piece], second[start : start + piece]).all())
            for start in range(0, first.size, piece)
        )


def _matches(first: Array, second: Array) -> Array:
    if first.dtype.kind != "f":
        return first == second
    # By their bits, since a GPU would take any two denormals for equal; but all NaNs are alike.
    bits = np.dtype(f"i{first.dtype.itemsize}")
    return (first.view(bits) == second.view(bits)) | ((first != first) & (second != second))
