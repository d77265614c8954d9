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
                yield pytest.param(family.name, function, id=name)


def parameters(function):
    return [(item.name, item.default) for item in inspect.signature(function).parameters.values()]


@pytest.mark.parametrize("side", ["cpu", "cuda"])
@pytest.mark.parametrize(("family", "declared"), list(declarations()))
def test_both_backends_implement_each_primitive(side, family, declared):
    module = importlib.import_module(f"gpufilt.backends.{side}.{family}")
    assert parameters(getattr(module, declared.__name__)) == parameters(declared)
