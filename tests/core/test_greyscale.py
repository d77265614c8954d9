import numpy as np
import pytest

from gpufilt.core.greyscale import GreyScale, grey_scale


@pytest.mark.parametrize(
    ("dtype", "arguments", "expected"),
    [
        ("bool", {}, (0, 1, False)),
        ("int8", {}, (-128, 127, False)),
        ("uint16", {}, (0, 65535, False)),
        ("float16", {}, (0, 1, False)),
        ("uint8", {"levels": 256}, (0, 255, False)),
        ("int8", {"levels": 128}, (0, 127, True)),
        ("uint16", {"levels": 4096}, (0, 4095, True)),
        ("int32", {"value_range": (-1024.0, 3071)}, (-1024, 3071, False)),
        ("uint64", {"value_range": (1, 2**64 - 1)}, (1, 2**64 - 1, False)),
        ("float32", {"value_range": (-0.5, 255)}, (-0.5, 255, False)),
    ],
)
def test_scale(dtype, arguments, expected):
    assert grey_scale(np.dtype(dtype), **arguments) == expected


@pytest.mark.parametrize(
    ("dtype", "arguments", "message"),
    [
        ("int32", {}, "levels.*value_range"),
        ("uint8", {"levels": 257}, "levels.*2 to 256.*257"),
        ("uint8", {"levels": 1}, "levels"),
        ("uint8", {"levels": 8.0}, "levels"),
        ("float32", {"levels": 256}, "value_range"),
        ("uint8", {"value_range": (0, 256)}, "value_range.*256"),
        ("uint8", {"value_range": (0.5, 9)}, "value_range.*0.5"),
        ("uint8", {"value_range": 9}, "value_range"),
        ("uint8", {"value_range": (0, 9), "levels": 8}, "contradicts"),
        ("float32", {"value_range": (1, 1)}, "low < high"),
        ("float64", {"value_range": (-1e308, 1e308)}, "finite"),
        ("float32", {"value_range": (0, np.nan)}, "finite"),
    ],
)
def test_bad_scale(dtype, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        grey_scale(np.dtype(dtype), **arguments)


def test_check_names_the_stray_value(backend):
    scale = GreyScale(0, 7, checked=True)
    scale.check(backend.put(np.array([[0, 7]], np.int16)))
    for value in (-1, 8):
        with pytest.raises(ValueError, match=f"value {value}, but levels=8"):
            scale.check(backend.put(np.array([[3, value]], np.int16)))
