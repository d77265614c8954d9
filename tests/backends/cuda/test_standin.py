"""The stand-in may offer nothing that the installed CuPy lacks."""

import importlib
import inspect
import re

import pytest

pytest.importorskip("cupy")

from tests.emulator import standin

OWN = [(name, item) for name, module in standin.build().items() for item in module.own_names]


def keywords(function):
    return {
        name
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.default is not parameter.empty or parameter.kind is parameter.KEYWORD_ONLY
    }


def real_keywords(function):
    """Compiled functions have no signature, but their docstring starts with it."""
    try:
        return set(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return set(re.findall(r"\w+", (function.__doc__ or "").strip().partition("\n\n")[0]))


def assert_offered_by(real, ours):
    is_made_by_us = inspect.isclass(ours) and ours not in (standin.arrays.ndarray, dict)
    if inspect.isfunction(ours) or (is_made_by_us and "__init__" in vars(ours)):
        assert keywords(ours) <= real_keywords(real), ours


@pytest.mark.parametrize(("module", "name"), OWN)
def test_cupy_has_each_name_and_keyword(module, name):
    ours = getattr(standin.build()[module], name)
    package, *path = module.split(".")
    real = importlib.import_module(package)
    for part in (*path, name):
        real = getattr(real, part)
    if name == "get_plan_cache":
        real = importlib.import_module("cupy.fft._cache").PlanCache
    if name.startswith("get_default_"):
        real, ours = type(real()), type(ours())
    assert_offered_by(real, ours)
    if inspect.isclass(ours) and ours is not dict:
        for member in vars(ours).keys() - standin.FOR_TESTS:
            if not member.startswith("_"):
                assert_offered_by(getattr(real, member), getattr(ours, member))
