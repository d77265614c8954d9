"""Building a step from text or from a function, and checking its arguments."""

import functools
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from gpufilt.batch import syntax
from gpufilt.batch.arguments import Parameter, parameters_of
from gpufilt.batch.channels import Selection
from gpufilt.batch.plugins import describe_fault
from gpufilt.batch.steps import MOST_TIMES, Step, blaming, operation_of, with_trial_spacing
from gpufilt.core import checks, names, notices, registry
from gpufilt.core.registry import Operation

_ON_ANY_STEP = {
    "channels": Parameter("channels", None, False, (), False, False),
    "space": Parameter("space", None, False, (), False, False),
    "times": Parameter("times", 1, False, ("root",), False, False),
}
_TRIAL_DTYPES = ("uint8", "uint16", "float32", "int16", "int64", "float64")
_TRIAL_SIDE = 256
_WHERE_TO_LOOK = "; `gpufilt filters` lists them, and --plugin FILE adds your own"


def parse_step(text: str, folder: Path | None = None) -> Step:
    """The step that ``text`` spells."""
    name, _, rest = text.partition(":")
    operation = find_step(name)
    settings: list[tuple[str, Any]] = []
    with blaming(operation.name):
        for item in filter(None, syntax.split(rest, ",")):
            if named := re.fullmatch(r"([\w\s-]+)=(.*)", item, re.DOTALL):
                settings.append((named[1], named[2]))
            elif not settings and parameters_of(operation):
                settings.append((next(iter(parameters_of(operation))), item))
            else:
                raise ValueError(
                    f"{item!r} is not NAME=VALUE; write a pair as 3x7, a list as [1,2,3] "
                    "and a fraction as 1.5"
                )
    return step_from_settings(operation, settings, folder)


def step_from_settings(
    operation: Operation, settings: list[tuple[str, Any]], folder: Path | None = None
) -> Step:
    """A checked step from names as they were typed, and values that may still be text."""
    arguments: dict[str, Any] = {}
    with blaming(operation.name):
        for name, value in settings:
            parameter = _find_parameter(operation, syntax.identifier(name))
            if parameter.name in arguments:
                raise ValueError(f"{parameter.name} is given twice")
            read = parameter.parse if isinstance(value, str) else parameter.accept
            arguments[parameter.name] = read(value, folder)
        return _checked(operation, arguments)


def step_from_function(function: Callable[..., Any], keywords: Mapping[str, Any]) -> Step:
    """A step from a function, or a ``functools.partial`` of one, and more keywords."""
    if isinstance(function, functools.partial) and operation_of(function.func):
        if function.args:
            raise TypeError(f"give the arguments of {function.func.__name__} by name")
        return step_from_function(function.func, {**function.keywords, **keywords})
    if not callable(function):
        raise TypeError(f"a step must be text, a function or a pipeline, not {function!r}")
    operation = operation_of(function)
    if operation is None:
        own = dict(keywords)
        times = _checked_times(own.pop("times", 1))
        return Step(function, own, times)
    _require_step(operation)
    with blaming(operation.name):
        arguments = {
            name: _find_parameter(operation, name).accept(value) for name, value in keywords.items()
        }
        return _checked(operation, arguments)


def find_operation(text: str) -> Operation:
    name = syntax.identifier(text)
    if (built_in := registry.find_built_in(name)) is not None:
        return built_in
    if (stencil := registry.STENCILS.get(name)) is None:
        listed = [known.replace("_", "-") for known in (*registry.operations(), *registry.STENCILS)]
        hint = names.hint(name.replace("_", "-"), listed)
        if name in ("iterate", "root"):
            hint = "; repeat a step with times=3 or times=root"
        elif re.search(r"[\s=,(]", name):
            hint = "; write a step as NAME:PARAMETER=VALUE, such as median:size=3"
        raise ValueError(f"there is no operation {text.strip()!r}{hint or _WHERE_TO_LOOK}")
    try:
        return stencil.operation
    except Exception as error:  # whatever the user's function raises
        raise ValueError(f"{name.replace('_', '-')}: {describe_fault(error)}") from None


def is_operation(text: str) -> bool:
    name = syntax.identifier(text)
    return name in registry.STENCILS or registry.find_built_in(name) is not None


def find_step(text: str) -> Operation:
    return _require_step(find_operation(text))


def _require_step(operation: Operation) -> Operation:
    if not operation.can_be_step:
        raise ValueError(f"{operation.name} cannot be a step, as it does not turn images to images")
    return operation


def _find_parameter(operation: Operation, name: str) -> Parameter:
    known = parameters_of(operation)
    known = known | {key: x for key, x in _ON_ANY_STEP.items() if key not in known}
    name = name if name in known else next((x for x in known if x.lower() == name), name)
    if name not in known:
        hint = checks.suggestion(name, known)
        raise ValueError(f"there is no parameter {name!r}; there are {', '.join(known)}{hint}")
    return known[name]


def _checked(operation: Operation, arguments: dict[str, Any]) -> Step:
    known = parameters_of(operation)
    for parameter in known.values():
        if parameter.required and parameter.name not in arguments:
            raise ValueError(f"{parameter.name} is required")
    ordered = {name: arguments[name] for name in known if name in arguments}
    step = Step(operation.function, ordered, _checked_times(arguments.get("times", 1)))
    beyond = {name: x for name, x in arguments.items() if name not in known}
    selection = Selection.checked(beyond.get("channels"), beyond.get("space"))
    if selection and not operation.is_step:
        raise ValueError("it removes an axis, so channels= and space= cannot keep the rest")
    if operation.merges and step.times != 1:
        raise ValueError("it leaves one channel, so times= cannot repeat it")
    _try_out(step)
    return replace(step, selection=selection)


def _checked_times(times: Any) -> int | Literal["root"]:
    if isinstance(times, str) and times == "root":
        return "root"
    if isinstance(times, str):
        raise ValueError(f"times must be a count or 'root', not {times!r}")
    return checks.integer("times", times, 1, MOST_TIMES)


def _try_out(step: Step) -> None:
    """Have the operation check the arguments. They pass if they suit any kind of image."""
    keywords = with_trial_spacing(step.keywords)
    for name in filter(step.takes, ("other", "flat", "dark")):
        if np.ndim(keywords.get(name, 0)) > 2:  # only the images tell what its axes mean
            keywords[name] = 0
    errors = []
    for shape in (
        [(1, 1, 1, 1, 1, 0)] if step.projects else _trial_shapes(keywords, step.spatial_dims)
    ):
        for dtype in _TRIAL_DTYPES:
            try:
                with notices.listening(lambda _: None):
                    step.function(np.zeros(shape, dtype), **keywords)
                return
            except (ValueError, TypeError) as error:
                errors.append(error)
    for name, value in keywords.items():
        if step.parameters[name].takes_array and isinstance(value, str):
            raise type(errors[0])(f"{errors[0]} (there is no file {value!r})")
    raise errors[0]


def _trial_shapes(keywords: Mapping[str, Any], axes: int) -> Iterator[tuple[int, ...]]:
    """Empty batches, of a usual size and of those that a mask or a transfer function implies."""
    arrays = [value for value in keywords.values() if isinstance(value, np.ndarray)]
    shapes = [array.shape for array in arrays if array.ndim >= min(axes, 2)]
    halves = [tuple(side // 2 for side in shape[:axes]) for shape in shapes]
    for shape in [(_TRIAL_SIDE,) * axes, *shapes, *halves]:
        shape = (_TRIAL_SIDE,) * (axes - len(shape)) + shape
        yield (0, *shape, 3)
        yield (0, *shape)
