import importlib
import inspect
import pkgutil

import pytest

from gpufilt.backends import primitives


def declarations():
    for family in pkgutil.iter_modules(primitives.__path__):
        module = importlib.import_module(f"{primitives.__name__}.{family.name}")
        for name, function in vars(module).items():
            is_primitive = inspect.isfunction(function) and function.__code__.co_name == "dispatch"
            if is_primitive and function.__module__ == module.__name__:
                yield pytest.param(function, id=name)


def parameters(function):
    return [(item.name, item.default) for item in inspect.signature(function).parameters.values()]


@pytest.mark.parametrize("gpu", [False, True], ids=["cpu", "cuda"])
@pytest.mark.parametrize("declared", list(declarations()))
def test_both_backends_implement_each_primitive(gpu, declared):
    assert parameters(declared.implementation(gpu)) == parameters(declared)
