"""Each method for large windows, forced, against the definition."""

import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

import gpufilt as gf
from gpufilt.backends.cpu.rank import selection
from gpufilt.core.forcing import force
from tests.reference.ranks import disk, median_index, percentile_index, ranked
from tests.reference.windows import MODES, by_plane
from tests.support import DTYPES, assert_same, random_image

# Each of these compiles a kernel for the GPU, where "ordinal" stands for "bits".
VARIANTS = [
    ("histograms", "int8"),
    ("ordinal", "uint8"),
    ("ordinal", "float32"),
    ("ordinal", "uint64"),
    ("slices", "int16"),
    ("slices", "float64"),
]


def forced(backend, method):
    on_gpu = backend.device != "cpu"
    return force(ranks="general", large_ranks="bits" if on_gpu and method == "ordinal" else method)


@pytest.fixture
def small_slices(monkeypatch):
    monkeypatch.setattr(selection, "_SLICE_CAPACITY", 200)


def awkward_image(rng, shape, dtype):
    """Often with few values, the dtype's greatest among them, or with NaN."""
    image = random_image(rng, shape, dtype)
    is_float = image.dtype.kind == "f"
    if rng.random() < 0.4:
        greatest = np.array([np.inf if is_float else np.iinfo(dtype).max], dtype)
        image = rng.choice(np.append(image.ravel()[:3], greatest), shape)
    if is_float:
        image[rng.random(shape) < rng.choice([0, 0.001, 0.3, 0.995])] = np.nan
    return image


def random_window(rng, backend, method, dtype):
    sides = rng.integers(1, 45, 2)
    if method == "ordinal" and backend.device != "cpu":  # sizes that share a kernel
        narrow = dtype != "float32"
        sides = (rng.integers(4, 8), rng.integers(1, 17)) if narrow else rng.integers([31, 17], 33)
    footprint = np.ones(sides, bool)
    if method == "histograms" and backend.device == "cpu":
        return footprint
    kind = rng.choice(["rectangle", "scattered", "disk"])
    if kind == "scattered":
        footprint = rng.random(sides) < rng.random()
        footprint.flat[rng.integers(footprint.size)] = True
    return disk((sides[0] - 1) // 2 or 1) if kind == "disk" and sides[0] != 4 else footprint


@pytest.mark.usefixtures("small_slices")
@pytest.mark.parametrize(("method", "dtype"), VARIANTS)
def test_random_windows(backend, rng, method, dtype):
    for mode in [*MODES, "shrink", "shrink"] * (3 if backend.device == "cpu" else 1):
        shape = [(*rng.integers(1, 50, 2),), (2, 5, 35, 2)][int(rng.random() < 0.25)]
        images, q = awkward_image(rng, shape, dtype), rng.choice([0, 50, 100, 100 * rng.random()])
        arguments = {
            "footprint": random_window(rng, backend, method, dtype),
            "mode": mode,
            "cval": 7,
            "nan_policy": rng.choice(["propagate", "omit"]),
        }
        with forced(backend, method):
            result = backend(gf.percentile, images, q, **arguments)
        assert_same(result, by_plane(ranked, images, percentile_index(q), **arguments))


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_dtype_on_the_cpu(rng, dtype):
    image = random_image(rng, (20, 50), dtype)
    expected = ranked(image, median_index(), 19, mode="constant", cval=1)
    assert_same(gf.median(image, 19, mode="constant", cval=1), expected)


@pytest.mark.parametrize("dtype", ["uint8", "int16"])
def test_many_tiles_agree_between_methods(rng, dtype):
    ramp = np.add.outer(np.arange(300), np.arange(1100)) // 8
    image = (ramp + rng.integers(0, 40, ramp.shape)).astype(dtype)
    for size in ((21, 24), (150, 201)):
        with force(large_ranks="slices"):
            expected = gf.median(image, size, mode="shrink")
        assert_same(gf.median(image, size, mode="shrink"), expected)


@pytest.mark.parametrize(("method", "dtype"), VARIANTS[::2])
def test_an_empty_window(backend, rng, method, dtype):
    image, footprint = random_image(rng, (5, 6), dtype), np.zeros((31, 31), bool)
    footprint[0, 0] = True
    with forced(
        backend, method if method != "histograms" or backend.device != "cpu" else "ordinal"
    ):
        result = backend(gf.median, image, footprint=footprint, mode="shrink")
    assert_same(result, np.full_like(image, np.nan) if image.dtype.kind == "f" else image)


def test_denormals_and_signed_zeros_keep_their_bits(backend, rng):
    steps = rng.integers(-3, 3, (12, 40), dtype=np.int32)

    def as_floats(order):
        return np.where(order < 0, order ^ np.int32(2**31 - 1), order).view(np.float32)

    expected = as_floats(ranked(steps, median_index(), 31))
    assert backend(gf.median, as_floats(steps), 31).tobytes() == expected.tobytes()


def median_by_weights(image, size, mode):
    """For windows much larger than the image: count how often each pixel is in them."""
    weights = []
    for length in image.shape:
        padded = np.pad(np.arange(length), size // 2, mode)
        weights.append([np.bincount(padded[at : at + size], None, length) for at in range(length)])
    order = np.argsort(image, axis=None)
    times = np.einsum("ab,cd->acbd", *weights).reshape(*image.shape, -1)[..., order]
    return image.ravel()[order][(times.cumsum(axis=-1) <= size * size // 2).sum(axis=-1)]


@pytest.mark.parametrize(("dtype", "size"), [("int8", 255), ("uint8", 257), ("int16", 301)])
def test_counts_of_16_bits_and_more(backend, rng, dtype, size):
    image = random_image(rng, (4, 5), dtype)
    assert_same(backend(gf.median, image, size), median_by_weights(image, size, "edge"))
    assert_same(backend(gf.median, image * 0, size), image * 0)


@pytest.mark.parametrize("dtype", ["uint8", "int16"])
def test_the_largest_window(rng, dtype):
    image = random_image(rng, (6, 7), dtype)
    assert_same(gf.median(image, 4095), median_by_weights(image, 4095, "edge"))


def test_memory_of_a_large_window(rng):
    image = rng.random((600, 600))
    gf.median(image[:2, :2], 513)
    tracemalloc.start()
    try:
        result = gf.median(image, 513)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.25 * image.nbytes + 64e6
    assert result[300, 290] == np.median(image[44:557, 34:547])


def test_a_wide_footprint_of_floats_fits_a_gpus_registers(backend, rng):
    image, footprint = random_image(rng, (12, 25), "float32"), rng.random((9, 21)) < 0.7
    expected = ndimage.median_filter(image, footprint=footprint, mode="nearest")
    assert_same(backend(gf.median, image, footprint=footprint), expected)
