import numpy as np
import pytest

import gpufilt as gf
from gpufilt.backends.primitives.programs import run_pixels
from gpufilt.lang import elementary
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import where
from tests.support import needs_fma

FUNCTIONS = {
    "log": (elementary.log, np.log),
    "log1p": (elementary.log1p, np.log1p),
    "exp": (elementary.exp, np.exp),
    "expm1": (elementary.expm1, np.expm1),
    "sin": (elementary.sin, np.sin),
    "cos": (elementary.cos, np.cos),
    "root": (lambda x: elementary.power(x, 0.5), np.sqrt),
}
FLOATS = ["float32", "float64"]


def any_function(inputs):
    """One program for all, so that it is compiled once."""
    result = inputs[0]
    for index, (function, _) in enumerate(FUNCTIONS.values()):
        result = where(result.tracer.parameter(0, "i4") == index, function(inputs[0]), result)
    return result


def evaluate(values, name):
    source = values.reshape(1, 1, -1, 1)
    result = source.copy()
    run_pixels([source], result, PixelProgram(any_function), [list(FUNCTIONS).index(name)])
    return result.reshape(-1)


def arguments(rng, name, dtype):
    info = np.finfo(dtype)
    small = rng.standard_normal(1500) * 10 ** rng.uniform(-12, 0.5, 1500)
    if name in ("sin", "cos"):
        wide = rng.uniform(-1, 1, 1500) * (1e4 if dtype == "float32" else 1e8)
    elif name in ("exp", "expm1"):
        wide = rng.uniform(np.log(info.tiny), np.log(info.max), 1500)
    else:
        wide = 2 ** rng.uniform(*((-8, 8) if name == "root" else (info.minexp, info.maxexp)), 1500)
        small = np.abs(1 + small) if name != "log1p" else np.maximum(small, -0.999)
    return np.concatenate([small, wide]).astype(dtype)


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_within_a_few_units_in_the_last_place(backend, rng, name, dtype):
    values = arguments(rng, name, dtype)
    expected = FUNCTIONS[name][1](values.astype(np.longdouble))
    magnitude = np.maximum(np.abs(expected), 1e-2 if name in ("sin", "cos") else 0)
    error = np.abs(backend(evaluate, values, name) - expected)
    assert (error <= 3 * np.finfo(dtype).eps * magnitude).all()


@pytest.mark.parametrize("dtype", FLOATS)
def test_special_values(backend, dtype):
    info = np.finfo(dtype)
    values = np.array([0, -0.0, 1, -1, -2, np.inf, -np.inf, np.nan, -np.nan, 1000, -1000], dtype)
    for name in FUNCTIONS:
        with np.errstate(all="ignore"):
            expected = FUNCTIONS[name][1](values)
        np.testing.assert_allclose(backend(evaluate, values, name), expected, rtol=5 * info.eps)
    extremes = np.array([info.smallest_subnormal, info.tiny / 3, info.max], dtype)
    np.testing.assert_allclose(backend(evaluate, extremes, "log"), np.log(extremes), 2 * info.eps)
    huge = np.array([1e9, -1e20, info.max], dtype)
    assert (np.abs(backend(evaluate, huge, "sin")) <= 1).all()


@pytest.mark.parametrize("dtype", FLOATS)
@needs_fma
def test_both_backends_give_the_same_bits(emulator, rng, dtype):
    for name in FUNCTIONS:
        values = arguments(rng, name, dtype)
        on_gpu = evaluate(gf.to_device(values, "cuda:0"), name).get()
        assert on_gpu.tobytes() == evaluate(values, name).tobytes()
