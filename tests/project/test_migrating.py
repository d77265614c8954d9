"""Finding our name for a peer's: the pairs of docs/migrating.md, the hints and the warnings."""

import functools
import re

import dask.array as da
import numpy as np
import pytest

import gpufilt as gf
from gpufilt.core.names import OURS
from tests.running import run
from tests.support import ROOT

PAGE = (ROOT / "docs" / "migrating.md").read_text(encoding="utf-8").partition("## The same call")[2]
PAIRS = re.findall(r"^\| `(.*)` \| `(.*)` \| (RMS )?([\d.e-]+) \|$", PAGE, re.MULTILINE)


@functools.cache
def pictures():
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], names)
    return names


def test_every_row_is_a_pair():
    assert len(PAIRS) == PAGE.count("\n| `") > 0


@pytest.mark.parametrize(("ours", "theirs", "rms", "within"), PAIRS, ids=[x[1] for x in PAIRS])
def test_a_pair_agrees(ours, theirs, rms, within):
    actual, expected = (np.asarray(eval(x, pictures()), float) for x in (ours, theirs))
    assert actual.shape == expected.shape
    errors = abs(actual - expected)
    assert (np.sqrt(np.mean(errors**2)) if rms else errors.max()) <= float(within)


def test_every_hint_leads_to_a_name_of_ours():
    assert {name for names in OURS.values() for name in names} <= {*gf.__all__}
    assert not OURS.keys() & {name.replace("_", "") for name in gf.__all__}


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("erode", "calls it 'minimum'"),
        ("blur", "calls it 'gaussian' or 'mean'"),
        ("invert", "calls it 'negative'"),
        ("GaussianBlur", "calls it 'gaussian'"),
        ("rgb2gray", "calls it 'to.grey'"),
        ("tophat", "did you mean 'top.hat'"),
        ("meddian", "did you mean 'median'"),
        ("resize", "leaves resizing"),
    ],
)
def test_another_name_fails_with_ours(name, hint, tmp_path):
    with pytest.raises(AttributeError, match=hint):
        getattr(gf, name)
    ran = run(tmp_path, "-o", tmp_path / "out", "-f", name)
    assert ran.status == 2
    assert re.search(hint, ran.err)


def test_opencvs_order_of_arguments_warns(backend):
    with pytest.warns(UserWarning, match=r"truncate=0 .* OpenCV.* sigma=1\.1") as caught:
        backend(gf.gaussian, np.zeros((8, 8), np.uint8), (5, 5), 0)
    assert len(caught) == 1


def test_bands_on_the_last_axis_warn_each_time(backend):
    bands = np.zeros((20, 30, 6), np.uint8)
    for images in (backend.put(bands), backend.put(bands), da.from_array(bands)):
        with pytest.warns(UserWarning, match=r"\(20, 30, 6\).*channel_axis=-1"):
            gf.median(images, 3)
    for axis in (-1, None):  # any warning fails a test
        gf.median(bands, 3, channel_axis=axis)
    gf.median(np.zeros((100, 8, 8), np.uint8), 3)
    gf.negative(bands)
