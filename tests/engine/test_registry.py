"""One sweep over every registered operation.

On the CPU each takes every main dtype. Kernels are slow to build for the emulator, so there it
takes one of them, unless the run is ``--long``.
"""

import inspect
import re
import zlib

import numpy as np
import pytest

import gpufilt as gf
from gpufilt.core.registry import operations
from gpufilt.selfcheck import Check, difference
from tests.support import MAIN_DTYPES

NAMES = sorted(operations())
BATCHED = [name for name in NAMES if operations()[name].subject == "images"]
STEPS = [name for name in NAMES if operations()[name].is_step]


FOR_256_LEVELS = ("bit_plane", "keep_bits", "lookup", "match_histogram")


def turn_of(name, choices):
    """One of ``choices``, which stays when operations are added."""
    return choices[zlib.crc32(name.encode()) % len(choices)]


@pytest.fixture
def sweep(name, request, is_long):
    dtypes = ["uint8"] if name in FOR_256_LEVELS else MAIN_DTYPES
    dtypes = dtypes[:2] if name == "measure" else dtypes  # Labels are integers.
    if request.node.callspec.params.get("backend") == "cuda-emulated" and not is_long:
        dtypes = [turn_of(name, [*dtypes, *["uint8"] * 3])]  # `doctor` builds those anyway
    return [Check(operations()[name], dtype) for dtype in dtypes]


def assert_agree(check, actual, expected):
    assert difference(actual, expected, check.operation.result == "exact") is None


def like_images(check, change):
    """The check with ``change`` applied to each argument that goes pixel by pixel with them."""
    shape = check.images().shape
    changes = {
        name: change(value)
        for name, value in check.arguments().items()
        if getattr(value, "shape", ())[-3:] == shape[-3:]
    }
    return check._replace(changes=changes)


@pytest.mark.parametrize("name", NAMES)
def test_is_public_and_documented(name):
    operation = operations()[name]
    assert name in gf.__all__
    assert getattr(gf, name) is operation.function
    assert operation.summary.endswith(".")
    doc = inspect.getdoc(operation.function)
    assert ">>>" in doc
    for parameter in operation.parameters.values():
        assert parameter.annotation is not parameter.empty
        assert re.search(rf"^(\w+, )*{parameter.name}(, \w+)* :", doc, re.MULTILINE), parameter.name


@pytest.mark.parametrize("name", NAMES)
def test_any_memory_layout_gives_the_cpus_result(backend, name, sweep):
    for check in sweep:
        images = check.images()
        backwards = backend.put(np.asfortranarray(images[::-1]))[::-1]
        assert_agree(check, backend.get(check.run(backwards)), check.run(images))


@pytest.mark.parametrize("name", STEPS)
def test_result_type_and_out(backend, name, sweep):
    for check in sweep:
        images = check.images()
        expected = check.run(images)
        assert expected.shape == images.shape
        if check.operation.result == "float":
            assert expected.dtype.kind == "f"
        elif check.operation.result in ("bool", "int32"):
            assert expected.dtype == check.operation.result
        elif name != "lookup":
            assert expected.dtype == images.dtype
        source = gf.to_device(images.copy(), backend.device)
        out = (
            source
            if expected.dtype == images.dtype
            else gf.to_device(np.zeros_like(expected), backend.device)
        )
        assert check._replace(changes={"out": out}).run(source) is out
        assert_agree(check, backend.get(out), expected)


@pytest.mark.parametrize("name", BATCHED)
def test_images_of_a_batch_do_not_influence_each_other(name, sweep):
    for check in sweep:
        images = check.images()
        other = images.copy()
        other[1] = images[1] // 2 if images.dtype.kind in "iu" else 0

        def first(result):
            return tuple(part[0] for part in result) if isinstance(result, tuple) else result[0]

        assert_agree(check, first(check.run(other)), first(check.run(images)))


@pytest.mark.parametrize("name", BATCHED)
def test_empty_batches_give_empty_results(backend, name, sweep):
    for check in sweep:
        images = check.images()
        check = like_images(check, lambda value: value[:0] if value.ndim == 4 else value)
        results = backend.get(check.run(backend.put(images[:0])))
        for result in results if isinstance(results, tuple) else [results]:
            assert len(result) == 0


@pytest.mark.parametrize("name", STEPS)
def test_tiny_and_extreme_images(backend, name, sweep):
    for check in sweep:
        images = check.images()
        assert check.run(backend.put(images[:, :0])).shape == images[:, :0].shape
        ends = np.where(images[:, :6, :5] > np.median(images), images.max(), images.min())
        for tiny in (
            images[:1, :1, :1],
            ends,
            np.full_like(ends, images.max()),
            np.zeros_like(ends),
        ):
            expected = check.run(tiny)
            assert np.isfinite(expected).all() or (name == "distance_transform" and tiny.any())
            actual = backend.get(check.run(backend.put(tiny)))
            if name == "difference_of_gaussians" and check.dtype != "uint8":
                # Its two blurs cancel to their rounding, which is relative to the input.
                tolerance = 1e-5 * float(tiny.max())
                np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, strict=True)
            else:
                assert_agree(check, actual, expected)


@pytest.mark.parametrize("name", NAMES)
def test_a_bad_argument_is_named(name):
    check = Check(operations()[name])
    for parameter in check.operation.parameters.keys() - {"out"}:
        for value in ("nonsense", object(), [[]]):
            with pytest.raises((TypeError, ValueError), match=rf"\b{parameter}\b"):
                check._replace(changes={parameter: value}).run(check.images())


def lazily(check, images):
    dask = pytest.importorskip("dask")
    chunks = (1, 9, 16, 2)[-images.ndim :]
    lazy = check.run(pytest.importorskip("dask.array").from_array(images, chunks))
    assert all(map(dask.is_dask_collection, lazy if isinstance(lazy, tuple) else [lazy]))
    return dask.compute(lazy, scheduler="synchronous")[0]


@pytest.mark.parametrize("name", NAMES)
def test_dask_gives_the_unchunked_result(name, sweep, is_long):
    for check in sweep:
        modes = ["wrap", "mirror", "constant"] if "mode" in check.operation.parameters else []
        if check.dtype != "uint8" and modes and not is_long:
            modes = [turn_of(name + check.dtype, modes)]
        for changes in [{}, *({"mode": mode} for mode in modes)]:
            varied = check._replace(changes=changes)
            assert_agree(check, lazily(varied, check.images()), varied.run(check.images()))
