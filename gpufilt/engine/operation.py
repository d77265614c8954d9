"""The decorator that makes a function a public operation."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
from array_api_compat import is_dask_array

from gpufilt.core import tensors
from gpufilt.core.arrays import device_of, on_gpu
from gpufilt.core.interchange import adopt, hand_back, is_labelled, is_masked, lazily_if_stored
from gpufilt.core.registry import REGISTERED, Arguments, Operation, ReachOf, Result
from gpufilt.core.sketches import Sketch
from gpufilt.core.space import spatial_dims_of
from gpufilt.engine.call import Outline
from gpufilt.engine.foreign import call_on_bfloat16, call_on_labelled
from gpufilt.engine.masked_arrays import call_on_masked
from gpufilt.engine.replay import replayed, replayed_on_host
from gpufilt.engine.shared_docs import with_shared_parameters

_P = ParamSpec("_P")
_R = TypeVar("_R")

_PLAIN = (np.ndarray, Outline, Sketch)
_SCALARS = frozenset((int, float, str, bool, type(None)))
_LAZY = "gpufilt.batch.lazy"  # by name: it lies in a layer above this one, and imports Dask


def operation(
    topic: str, result: Result, reach: ReachOf, example: Arguments | None = None
) -> Callable[[Callable[_P, _R]], Callable[_P, _R]]:
    """Register an operation; ``Operation`` explains the arguments.

    The function gets its images, and ``out``, as NumPy or CuPy arrays, with their device current.
    They are its parameter ``images``, or else its first. If it has the parameter
    ``spatial_dims``, that is checked, or set to what the other arguments imply; None stands for 2.
    """

    def register(function: Callable[_P, _R]) -> Callable[_P, _R]:
        code = function.__code__
        names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        positional = names[: code.co_argcount]
        position = names.index("images") if "images" in names else 0
        takes_volumes = "spatial_dims" in names
        is_replayed = position == 0 and _is_repeatable(function)

        @functools.wraps(function)
        def public(*arguments: Any, **keywords: Any) -> Any:
            is_usual = arguments and type(arguments[0]) is np.ndarray and "out" not in keywords
            if not (is_replayed and is_usual):
                return checked(arguments, keywords)
            rest, arrays, named = arguments[1:], [arguments[0]], keywords
            if type(keywords.get("mask")) is np.ndarray:
                arrays, named = [*arrays, keywords["mask"]], keywords | {"mask": ()}

            def run(images: Any, *mask: Any) -> Any:
                return checked((images, *rest), keywords | {"mask": mask[0]} if mask else keywords)

            others = (len(rest), *rest, *named, *named.values())
            return replayed_on_host(run, arrays, function, others)

        def checked(arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            if not _are_scalars(arguments[position + 1 :], keywords):
                arguments = (
                    *arguments[: position + 1],
                    *map(tensors.plain, arguments[position + 1 :]),
                )
                keywords = _with_plain_values(keywords, entry)
                if takes_volumes:
                    given = dict(zip(positional, arguments, strict=False)) | keywords
                    keywords["spatial_dims"] = spatial_dims_of(given)
            plain = len(arguments) > position and type(arguments[position]) in _PLAIN
            if plain and keywords.get("out") is None:
                return function(*arguments, **keywords)
            named = dict(zip(positional, arguments, strict=False)) | keywords
            if len(named) != len(arguments) + len(keywords) or entry.subject not in named:
                return function(*arguments, **keywords)  # Python words this TypeError best
            return call_adopted(entry, function, named)

        public.__doc__ = with_shared_parameters(function.__doc__ or "", names)
        entry = Operation(public, topic, result, reach, example or {}, names[position])
        REGISTERED[function.__name__] = entry
        vars(public)["operation"] = entry
        return public

    return register


def _is_repeatable(function: Callable[..., Any]) -> bool:
    """Noise depends on more than the arguments: a fresh seed, and the place in a larger array."""
    return "seed" not in function.__code__.co_varnames


def _are_scalars(arguments: tuple[Any, ...], keywords: dict[str, Any]) -> bool:
    """A quick look, for the usual call whose arguments are plain numbers and names."""
    for value in arguments:
        if type(value) not in _SCALARS or (type(value) is str and "(" in value):  # a model's text
            return False
    return not keywords or (
        "spatial_dims" not in keywords and _are_scalars((*keywords.values(),), {})
    )


def _with_plain_values(named: dict[str, Any], entry: Operation) -> dict[str, Any]:
    return {key: x if key == entry.subject else tensors.plain(x) for key, x in named.items()}


def call_adopted(entry: Operation, function: Callable[..., Any], named: dict[str, Any]) -> Any:
    original = named.pop(entry.subject)
    if type(original) is Outline:
        return function(**{entry.subject: original}, **named)
    named, again = (
        _with_plain_values(named, entry),
        functools.partial(call_adopted, entry, function),
    )
    if is_labelled(original):
        return call_on_labelled(entry, original, named, again)
    if any(map(tensors.is_bfloat16, (original, named.get("dtype"), named.get("out")))):
        return call_on_bfloat16(entry, original, named, again)
    original = lazily_if_stored(original)
    if is_dask_array(original):
        named = {name: lazily_if_stored(value) for name, value in named.items()}
        return importlib.import_module(_LAZY).run_lazily(entry, original, named)
    if is_masked(original):
        return call_on_masked(entry, original, named)
    images = adopt(original, entry.subject)
    out = named.get("out")
    if out is not None:
        if not hasattr(out, "__dlpack__"):
            raise TypeError(f"out must be an array, not {type(out).__name__}")
        named["out"] = adopt(out, "out")
    with device_of(images):
        named[entry.subject] = images
        if on_gpu(images) and _is_repeatable(function):
            result = replayed(function, entry.subject, named)
        elif type(images) is np.ndarray and out is None and _is_repeatable(function):
            others = [item for item in named.items() if item[0] != entry.subject]
            result = replayed_on_host(
                lambda x: function(**named | {entry.subject: x}), [images], function, others
            )
        else:
            result = function(**named)
        if out is None:
            return hand_back(result, original)
        if on_gpu(images):
            hand_back(named["out"], out)  # which makes its owner's stream wait for ours
        return out
