import warnings

import numpy as np
import pytest

import gpufilt as gf
from gpufilt.core import tiling
from gpufilt.filters.tone import percentiles
from tests.reference.windows import by_plane
from tests.support import assert_same, random_image

# These tests are of the released meaning, which is kept when absolute= is left unsaid.
pytestmark = pytest.mark.filterwarnings("ignore:the grey scale starts at")


def cases(top):
    """(name, arguments, formula of r) on a grey scale from 0 to ``top``."""
    c, knots = top / np.log1p(top), np.array([[0, 0], [0.3, 0.1], [0.6, 0.9], [1, 1]]) * top
    low, high = 0.25 * top, 0.5 * top
    return [
        ("negative", (), lambda r: top - r),
        ("linear", (1.5, -top / 8), lambda r: 1.5 * r - top / 8),
        ("log_transform", (), lambda r: c * np.log1p(r)),
        ("exp_transform", (), lambda r: np.expm1(r / c)),
        ("gamma", (0.4, 1.1, 0.01), lambda r: top * 1.1 * (r / top + 0.01) ** 0.4),
        ("piecewise_linear", (knots[1:3],), lambda r: np.interp(r, *knots.T)),
        ("threshold", (high,), lambda r: np.where(r >= high, top, r * 0)),
        ("slice_levels", (low, high), lambda r: np.where((low <= r) & (r <= high), top, r)),
        ("quantize", (top / 8,), lambda r: np.floor(r / (top / 8)) * (top / 8)),
    ]


@pytest.mark.parametrize(
    ("dtype", "scale", "low", "high"),
    [
        ("uint8", {}, 0, 255),
        ("uint8", {"levels": 8}, 0, 7),
        ("int8", {}, -128, 127),
        ("uint16", {"levels": 4096}, 0, 4095),
        ("int16", {}, -32768, 32767),
        ("int16", {"value_range": (-1024, 3071)}, -1024, 3071),
        ("bool", {}, 0, 1),
    ],
)
def test_every_level_is_correctly_rounded(backend, dtype, scale, low, high):
    r = np.arange(high - low + 1.0)[None]
    for name, arguments, formula in cases(high - low):
        result = backend(getattr(gf, name), (r + low).astype(dtype), *arguments, **scale)
        exact = np.clip(formula(r) + low, low, high)
        assert result.dtype == dtype
        assert np.abs(result - exact).max() <= 0.5 + 1e-9, name
        halves = exact % 1 == 0.5
        assert name == "piecewise_linear" or not (result[halves] % 2).any(), name


def test_floats(backend, rng):
    image = rng.random((9, 21), np.float32)
    image[0, :5] = 0, 1, np.nan, 0.5, 1e-20
    for name, arguments, formula in cases(1.0):
        result = backend(getattr(gf, name), image, *arguments)
        assert result.dtype == np.float32
        np.testing.assert_allclose(result, formula(image.astype(float)), 1e-5, err_msg=name)


def test_floats_are_not_clipped(backend):
    image = np.array([[-0.25, 4, np.inf]], np.float32)
    np.testing.assert_allclose(backend(gf.gamma, image, 0.5), [[-0.5, 2, np.inf]], 1e-6)
    assert backend(gf.negative, image, value_range=(-1, 2)).tolist() == [[1.25, -3, -np.inf]]
    stretched = backend(gf.piecewise_linear, image, [(0.25, 0.5), (0.5, 1)])
    assert stretched.tolist() == [[-0.5, 1, 1]]


def test_a_float_reaches_the_level_that_it_was_set_to(backend):
    image = np.array([[0.7, 0.6999]], np.float32)
    assert backend(gf.threshold, image, 0.7).tolist() == [[1, 0]]
    assert backend(gf.piecewise_linear, image, [(0.7, 0), (0.7, 1)]).tolist() == [[1, 0]]


def test_a_huge_gain_saturates():
    assert gf.gamma(np.array([[0, 1]], np.uint8), 1, gain=1e308).tolist() == [[0, 255]]


def test_wide_integers(backend):
    image = np.array([[-(2**63), -5, 0, 100, 2**63 - 1]])
    result = backend(gf.linear, image, 0.5, 10, value_range=(-10, 50))
    assert_same(result, np.array([[-10, 2, 5, 50, 50]]))
    whole = {"value_range": (-(2**63), 2**63 - 1)}
    assert_same(backend(gf.negative, image[:, ::4], **whole), image[:, ::-4])
    kept = backend(gf.keep_bits, image, [0, 63], **whole)
    assert_same(kept, image & (-(2**63) + 1))


def test_worked_quantize(backend):
    image = np.array([[1, 2, 4, 6, 7], [2, 1, 3, 4, 5], [7, 2, 6, 9, 1], [4, 1, 2, 1, 2]], np.uint8)
    rows = [[0, 0, 3, 6, 6], [0, 0, 3, 3, 3], [6, 0, 6, 9, 0], [3, 0, 0, 0, 0]]
    assert_same(backend(gf.quantize, image, 3), np.array(rows, np.uint8))


def test_another_dtype_gives_room(backend):
    image = np.array([[0, 200]], np.uint8)
    assert_same(backend(gf.linear, image, 2, -1, dtype="int16"), np.array([[-1, 399]], np.int16))
    assert_same(backend(gf.linear, image, 0.5, 0.25, dtype="f4"), np.float32([[0.25, 100.25]]))
    assert_same(backend(gf.threshold, image, 9, dtype=bool), np.array([[False, True]]))
    assert_same(backend(gf.linear, image, 1e30, dtype="u8"), np.uint64([[0, 2**64 - 1]]))


def test_steps_and_ends(backend):
    image = np.array([[0, 99, 100, 255]], np.uint8)
    for points, expected in [
        ([(100, 0), (100, 255)], [0, 0, 255, 255]),
        ([(0, 255), (255, 0)], [255, 156, 155, 0]),
        ([(0, 5), (0, 9), (255, 9), (255, 3)], [9, 9, 9, 3]),
        ([], [0, 99, 100, 255]),
    ]:
        assert backend(gf.piecewise_linear, image, points).tolist() == [expected]
    assert backend(gf.slice_levels, image, 99, 100, 7, 1).tolist() == [[1, 7, 7, 1]]


def test_many_points(backend, rng):
    knots = np.linspace(0, 1, 300), rng.random(300)
    image = rng.random((7, 8))
    image[0, 0] = np.nan
    result = backend(gf.piecewise_linear, image, np.transpose(knots))
    np.testing.assert_allclose(result, np.interp(image, *knots), 1e-12)


def test_bits(backend, rng):
    image = random_image(rng, (9, 11), "uint16") >> 4
    assert_same(backend(gf.bit_plane, image, 3, levels=4096), (image >> 3 & 1) * 4095)
    assert_same(backend(gf.keep_bits, image, range(8, 12)), image & 0xF00)
    signed = random_image(rng, (9, 11), "int8")
    assert_same(backend(gf.bit_plane, signed, 7), np.where(signed < 0, -128, 127).astype(np.int8))


@pytest.mark.parametrize("width", [1, 31, 32, 33, 1600])
def test_lookup(backend, rng, width):
    image = random_image(rng, (3, width), "uint8")
    for table in (random_image(rng, 256, "uint8"), rng.random(256) < 0.5, rng.random(256)):
        assert_same(backend(gf.lookup, image, table), table[image])
    assert_same(backend(gf.lookup, image % 3, [7, 8, 9]), image.astype(np.int64) % 3 + 7)
    table = random_image(rng, 256, "uint8")
    assert_same(backend(gf.lookup, (image ^ 128).view(np.int8), table[::-1]), table[::-1][image])


def stretched(plane, q, top):
    low, high = np.percentile(plane[np.isfinite(plane)].astype(float), q)
    return np.clip((plane - low) * top / (high - low), 0, top)


@pytest.mark.parametrize("q", [(0, 100), (2, 97.5), (0, 50)])
@pytest.mark.parametrize(
    ("dtype", "shape"), [("uint8", (2, 5, 7, 3)), ("uint8", (70, 71, 2)), ("uint16", (2, 9, 9))]
)
def test_rescale_of_integers(backend, rng, q, dtype, shape):
    images = random_image(rng, shape, dtype) // 4 + 30
    result = backend(gf.rescale, images, q, dtype="uint8")
    assert np.abs(result - by_plane(stretched, images, q, 255)).max() <= 0.5 + 1e-9


@pytest.mark.parametrize("by_digits", [False, True])
def test_rescale_of_floats(backend, rng, monkeypatch, by_digits):
    images = random_image(rng, (2, 12, 13, 2), "float32")
    images[1] = 1000 + images[1] / 1000
    images[:, 0, :3] = np.array([np.nan, np.inf, -np.inf])[:, None]
    if by_digits:
        monkeypatch.setattr(percentiles, "pixels_of", lambda planes: 2**40)
        monkeypatch.setattr(tiling, "_HOST_BUDGET", 1000)
    for q in [(0, 100), (3, 90)]:
        expected = by_plane(stretched, images, q, 1)
        np.testing.assert_allclose(backend(gf.rescale, images, q), expected, 1e-6, 1e-7)
    assert np.isnan(backend(gf.rescale, images[0] * np.nan, (3, 90))).all()


@pytest.mark.parametrize("dtype", ["int16", "int64"])
def test_percentiles_by_digits(rng, monkeypatch, dtype):
    monkeypatch.setattr(percentiles, "pixels_of", lambda planes: 2**40)
    image = random_image(rng, (30, 30), dtype) >> 5
    result = gf.rescale(image, (10, 80), dtype="float32")
    np.testing.assert_allclose(result, stretched(image, (10, 80), 1), 1e-6, 1e-7)


def test_rescale_fills_the_results_scale():
    image = np.array([[10, 20, 30]], np.uint16)
    assert gf.rescale(image).tolist() == [[0, 32768, 65535]]
    assert gf.rescale(image, levels=101).tolist() == [[0, 50, 100]]
    assert gf.rescale(image, value_range=(7, 9)).tolist() == [[7, 8, 9]]
    assert gf.rescale(image, levels=4096, dtype="uint8").tolist() == [[0, 128, 255]]
    assert gf.rescale(image.astype(np.uint8), levels=4096, dtype="uint16")[0, 2] == 4095
    assert gf.rescale(image.astype(np.uint8), levels=32, dtype="uint16")[0, 2] == 65535
    assert gf.rescale(image, levels=32, dtype="uint8", value_range=(0, 100))[0, 2] == 100


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_rescale_of_a_constant_image_is_black(backend, dtype):
    for q in [(0, 100), (1, 99)]:
        assert_same(backend(gf.rescale, np.full((4, 5), 9, dtype), q), np.zeros((4, 5), dtype))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: gf.negative(x, levels=9), "value 9, but levels=9"),
        (lambda x: gf.rescale(x, levels=9), "value 9, but levels=9"),
        (lambda x: gf.negative(x.astype("int32")), "levels.*value_range"),
        (lambda x: gf.gamma(x, 0), "gamma"),
        (lambda x: gf.log_transform(x, -1), "c must"),
        (lambda x: gf.quantize(x, 0), "step"),
        (lambda x: gf.bit_plane(x, 8), "bit.*0 to 7"),
        (lambda x: gf.keep_bits(x.astype("float32"), [1]), "integer images"),
        (lambda x: gf.slice_levels(x, 5, 4), "low must be at most high"),
        (lambda x: gf.threshold(x.astype("int16"), -100), "level=32668"),
        (lambda x: gf.threshold(x, "Otsu"), "did you mean 'otsu'"),
        (lambda x: gf.piecewise_linear(x, [(9, 1), (8, 2)]), "points must be in rising order"),
        (lambda x: gf.piecewise_linear(x, [(256, 1)]), "points.*0 to 255"),
        (lambda x: gf.rescale(x, (50, 50)), "percentiles"),
        (lambda x: gf.lookup(x, range(9)), "value 9, but table"),
        (lambda x: gf.lookup(x, range(10), levels=16), "table.*16.*10"),
    ],
)
def test_errors(backend, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(backend.put(np.full((4, 4), 9, np.uint8)))


@pytest.mark.parametrize("dtype", ["int16", "int32", "float32"])
def test_absolute_acts_on_the_pixel_values(backend, dtype):
    ct = np.array([[-1000, -100, 40, 300, 2000]], dtype)
    own = {"absolute": True, "value_range": (-1024, 3071)}
    assert backend(gf.threshold, ct, -100, **own).tolist() == [[-1024, *[3071] * 4]]
    assert backend(gf.linear, ct, 0.5, -10, **own).tolist() == [[-510, -60, 10, 140, 990]]
    assert backend(gf.slice_levels, ct, -100, 40, 9, -7, **own).tolist() == [[-7, 9, 9, -7, -7]]
    points = [(-1000, 0), (0, 0), (1000, 2000), (3000, 2000)]
    assert backend(gf.piecewise_linear, ct, points, **own).tolist() == [[0, 0, 80, 600, 2000]]
    expected = np.sign(ct) * 3071 * np.sqrt(abs(ct) / 3071) / 2
    np.testing.assert_allclose(backend(gf.gamma, ct, 0.5, 0.5, **own), expected, atol=0.5)


def test_left_unsaid_on_a_signed_scale_it_warns():
    ct = np.array([[-1000, 700]], "int16")
    with pytest.warns(UserWarning, match="absolute=True.*absolute=False") as caught:
        assert gf.threshold(ct, 300).tolist() == [[32767, 32767]]
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert gf.threshold(ct, 300, absolute=False).tolist() == [[32767, 32767]]
        assert gf.threshold(ct.view("uint16"), 800).tolist() == [[65535, 0]]
