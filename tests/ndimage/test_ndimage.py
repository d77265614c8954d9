import inspect
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage

from gpufilt import ndimage
from tests.ndimage_calls import NAMES, fault, random_call
from tests.support import ROOT, assert_same


def test_scipys_own_tests_pass_but_for_those_that_the_manual_lists(tmp_path):
    report = tmp_path / "outcomes.json"
    topics = "filters", "morphology", "fourier", "measurements"
    modules = [f"scipy.ndimage.tests.test_{name}" for name in topics]
    command = [sys.executable, "-m", "pytest", "-p", "tests.scipy_swap", "-c", os.devnull, "-q"]
    # Or pytest lists every folder above SciPy's, where other processes' files come and go.
    command += [f"--{name}={Path(scipy.__file__).parent}" for name in ("rootdir", "confcutdir")]
    command += ["-p", "no:cacheprovider", "--tb=no", "-k", "not Vectorized", "--pyargs", *modules]
    variables = {"SCIPY_SWAP_REPORT": str(report), "PYTHONPATH": str(ROOT)}
    subprocess.run(command, cwd=tmp_path, env=os.environ | variables, capture_output=True)
    outcomes = json.loads(report.read_text(encoding="utf-8"))
    failed = [name for name, passed in outcomes.items() if not passed]
    assert len(outcomes) > 3000
    assert len(failed) <= 0.02 * len(outcomes)
    if scipy.__version__.startswith("1.17."):
        listed = re.findall(r"`(test_\w+)`", (ROOT / "docs" / "ndimage.md").read_text("utf-8"))
        assert {re.findall(r"test_\w+", name.partition("[")[0])[-1] for name in failed} <= {*listed}


@pytest.mark.parametrize("name", ndimage.__all__)
def test_the_signature_is_scipys(name):
    def described(module):
        items = inspect.signature(getattr(module, name)).parameters.values()
        return [(item.name, item.kind, item.default) for item in items]

    assert described(ndimage) == described(scipy.ndimage)


@pytest.mark.parametrize("name", NAMES)
def test_random_calls_give_scipys_results(backend, name):
    for seed in range(4 if backend.device == "cpu" else 1):
        rng = np.random.default_rng([seed, NAMES.index(name)])
        array, keywords = random_call(rng, name, ["uint8", "float32"][: 1 + seed % 2], 3)
        assert fault(name, array, keywords, backend) is None, keywords


@pytest.mark.parametrize("name", NAMES)
def test_dask_gives_the_same(name):
    da = pytest.importorskip("dask.array")

    def lazily(function, array, **keywords):
        result = function(da.from_array(array, 4), **keywords)
        assert isinstance(result, da.Array)
        computed = result.compute(scheduler="synchronous")
        assert computed.dtype == result.dtype
        return computed

    rng = np.random.default_rng([0, NAMES.index(name)])
    assert fault(name, *random_call(rng, name, ["uint8"], 3), lazily) is None


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("median_filter", {"size": 2}),
        ("correlate", {"weights": np.arange(24).reshape(2, 3, 2, 2) / 99}),
        ("maximum_filter", {"footprint": np.arange(16).reshape(2, 2, 2, 2) % 3}),
        ("gaussian_filter", {"sigma": 0.7}),
    ],
)
def test_four_filtered_axes(backend, rng, name, keywords):
    assert fault(name, rng.random((4, 5, 6, 7), "float32"), keywords, backend) is None


def test_floats_and_complex_numbers(backend, rng):
    array = rng.random((9, 14), "float32")
    for name, own, keywords in [
        ("uniform_filter", array, {"size": (3, 4), "mode": ["wrap", "constant"], "cval": 2}),
        ("convolve", array * (1 + 2j), {"weights": [[1j, 2]], "mode": "constant", "cval": 1j}),
        ("fourier_shift", np.fft.rfft2(array), {"shift": (1.5, 2), "n": 14}),
    ]:
        assert fault(name, own, keywords, backend) is None


def test_windows_longer_than_the_engines(rng):
    signal = rng.integers(0, 999, 6000)
    assert fault("median_filter", signal, {"size": 4101}) is None
    assert fault("maximum_filter1d", signal, {"size": 4100, "origin": 9}) is None
    assert fault("gaussian_filter1d", signal / 9, {"sigma": 600}) is None


def test_output_may_be_the_input(backend, rng):
    array = rng.integers(0, 99, (8, 40), "uint8")
    own = array.copy() if backend.device == "cpu" else backend.put(array)
    assert ndimage.median_filter(own, 3, output=own) is own
    assert_same(backend.get(own), scipy.ndimage.median_filter(array, 3))


def test_a_filter_that_does_nothing_still_copies():
    array = np.zeros((3, 3))
    assert not np.shares_memory(ndimage.minimum_filter(array, 1), array)
    assert not np.shares_memory(ndimage.gaussian_filter(array, 0), array)


@pytest.mark.parametrize("iterations", [0, 60])
@pytest.mark.parametrize("name", ["binary_dilation", "binary_erosion"])
def test_propagation_along_a_long_path(backend, name, iterations):
    maze = np.zeros((31, 30), bool)
    maze[::2] = maze[1::4, -1] = maze[3::4, 0] = True
    seed = np.zeros_like(maze)
    seed[0, 0], grows = True, name == "binary_dilation"
    keywords = {"mask": maze, "iterations": iterations, "border_value": int(not grows)}
    assert fault(name, seed == grows, keywords, backend) is None


def test_a_dilation_that_never_settles_is_an_error():
    with pytest.raises(RuntimeError, match="never stops"):
        ndimage.binary_dilation([1, 0, 0, 0], [1, 0, 1], iterations=0)


def test_right_where_scipy_is_wrong(backend):
    assert not backend(ndimage.sobel, np.ones((4, 4), "float32"), mode="constant", cval=1).any()
    row = np.array([1, 1, np.nan, 1, 1, 1, 1], "float32")
    assert np.flatnonzero(np.isnan(backend(ndimage.uniform_filter, row))).tolist() == [1, 2, 3]
    assert np.flatnonzero(np.isnan(backend(ndimage.median_filter, row, 3))).tolist() == [1, 2, 3]
    huge = np.array([1e20, 1, 1, 0, 0, 0, 0], "float32")
    assert backend(ndimage.uniform_filter, huge)[4:].tolist() == [0, 0, 0]
    top = np.full(5, 2**63 - 1)
    assert_same(backend(ndimage.minimum_filter, top, 3), top)
    dark = np.array([9, 0, 9, 9], "uint8")
    assert backend(ndimage.grey_erosion, dark, structure=[1, 1, 1]).tolist() == [0, 0, 0, 8]


def test_another_name_of_scipys_says_that_it_is_not_covered():
    with pytest.raises(AttributeError, match="'zoom' is not covered"):
        ndimage.zoom(np.zeros(3), 2)


def test_scipys_ndimage_is_never_imported():
    code = "import sys; from gpufilt import ndimage; ndimage.laplace([[1.0]]); print(*sys.modules)"
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "scipy.ndimage" not in output.stdout.split()


def test_a_footprint_keeps_its_gaps_on_a_signal():
    signal = np.array([49, 98, 49, 77, 45, 86], np.uint16)
    result = ndimage.median_filter(signal, footprint=[1, 0, 0, 1, 1], origin=-2, mode="mirror")
    assert result.tolist() == [49, 86, 49, 77, 49, 86]
