"""Seeded random calls of gpufilt.ndimage, held against SciPy.

`make test-ndimage` makes thousands; tests/ndimage/test_ndimage.py makes a few on each backend.
"""

import sys

import numpy as np
import scipy.ndimage

from gpufilt import ndimage

MODES = ["reflect", "mirror", "nearest", "wrap", "constant"]
DTYPES = ["uint8", "int16", "uint16", "uint32", "int64", "float32", "float64"]
_WITHOUT_WINDOWS = ("generic", "structure", "label", "fill_holes", "distance")
NAMES = [name for name in ndimage.__all__ if not any(word in name for word in _WITHOUT_WINDOWS)]
LINEAR = ("corr", "conv", "gauss", "uniform", "sobel", "prewitt", "laplace")


def random_call(rng, name, dtypes=DTYPES, most_axes=4):
    """An input and keywords, clear of the cases in which the manual says that we differ."""
    ndim = int(rng.integers(1, most_axes + 1))
    shape = tuple(rng.integers(5, [7, 9, 12, 40][-ndim:]))
    shape += (3,) * (ndim < most_axes and rng.random() < 0.2)
    dtype = np.dtype(str(rng.choice(dtypes)))
    array = (rng.random(shape) * 100 + 20).astype(dtype)
    if name.startswith(("fourier", *LINEAR[:2])) and dtype.kind == "f" and rng.random() < 0.3:
        array = array + 1j * array[::-1]
    axis, axes = int(rng.integers(-len(shape), len(shape))), list(range(ndim))
    if rng.random() < 0.4:
        axes = rng.permutation(axes)[: rng.integers(1, ndim + 1)].tolist()
        axes = sorted(axes) if len(axes) == len(shape) else axes
    if name.startswith("fourier"):
        lengths = (rng.random(len(shape)) * 3).tolist()
        key = {"fourier_gaussian": "sigma", "fourier_uniform": "size"}.get(name, "shift")
        return array, {key: lengths, "n": int(rng.choice([-1, 2 * shape[axis]])), "axis": axis}
    is_line = name.endswith("1d")
    sides = rng.integers(1, 6 if len(axes) < 3 else 4, 1 if is_line else len(axes)).tolist()
    least = 1 if is_line else min(sides)
    origin = int(rng.integers(-(least // 2), (least - 1) // 2 + 1))
    origin = int(rng.integers(-(sides[0] // 2), (sides[0] + 1) // 2)) if is_line else origin
    marks = rng.random(sides) < 0.7
    marks.flat[0] = True
    if name.startswith("binary"):
        mask = rng.random(shape) < 0.8 if rng.random() < 0.3 else None
        own = {"structure": marks, "iterations": int(rng.integers(1, 4)), "mask": mask}
        own |= {"border_value": int(rng.integers(2)), "brute_force": True}
        return rng.random(shape) < 0.6, own | {"origin": origin, "axes": sorted(axes)}
    keywords = {"mode": str(rng.choice(MODES)), "cval": float(rng.choice([0, 31]))}
    keywords |= {"axis": axis} if is_line or name in ("sobel", "prewitt") else {"axes": axes}
    if name.startswith(LINEAR):
        if array.dtype.kind != "c" and rng.random() < 0.3:
            keywords["output"] = np.dtype(str(rng.choice(dtypes))) if len(dtypes) > 2 else None
        return array, keywords | _linear(rng, name, keywords, sides, origin)
    keywords |= {"origin": origin}
    keywords |= {"rank": int(rng.integers(marks.sum()))} if name == "rank_filter" else {}
    keywords |= {"percentile": rng.uniform(-99, 99)} if name == "percentile_filter" else {}
    is_1d_rank = len(shape) == 1 and name in ("median_filter", "rank_filter", "percentile_filter")
    if is_line or rng.random() < 0.5 or is_1d_rank:
        return array, keywords | {"size": sides[0] if is_line else sides}
    if "filter" not in name and rng.random() < 0.4:
        keywords |= {"structure": rng.integers(0, 5, sides), "cval": 31}
    if axes != sorted(axes):  # SciPy's dilation would then mirror the wrong axes' origins
        keywords["axes"] = sorted(axes)
    return array, keywords | {"footprint": marks}


def _linear(rng, name, keywords, sides, origin):
    is_line = name.endswith("1d")
    if name.startswith(("corr", "conv")):
        weights = rng.integers(-2, 4, sides) if rng.random() < 0.4 else rng.random(sides)
        weights = weights + np.flip(weights) if rng.random() < 0.3 else weights
        return {"weights": weights, "origin": origin}
    if name.startswith("uniform"):
        return {"size": sides[0] if is_line else sides, "origin": origin}
    own = {"sigma": rng.uniform(0.4, 1.2)} if name.startswith("gauss") else {}
    if name.startswith("gaussian_filter"):
        own["order"] = int(rng.choice([0, 0, 1, 2]))
    return own if is_line or own.get("order") == 0 or name == "laplace" else own | {"cval": 0}


def fault(name, array, keywords, run=lambda function, *given, **named: function(*given, **named)):
    """How our result differs from SciPy's, if it does."""
    expected = getattr(scipy.ndimage, name)(array, **keywords)
    actual = run(getattr(ndimage, name), array, **keywords)
    if (actual.dtype, actual.shape) != (expected.dtype, expected.shape):
        return f"{actual.dtype} {actual.shape}, not {expected.dtype} {expected.shape}"
    if expected.dtype.kind in "fc" and name.startswith(("fourier", *LINEAR)):
        scale = max(np.abs(expected).max(), 1000)
        is_narrow = expected.real.dtype == np.float32
        wrong = ~(np.abs(actual - expected) <= scale * (1e-6 if is_narrow else 1e-13))
    else:
        wrong = actual != expected
    return (
        f"{wrong.sum()} differ: {actual[wrong][:3]}, not {expected[wrong][:3]}"
        if wrong.any()
        else None
    )


def main(count, first=0):
    failures = 0
    for seed in range(first, first + count):
        name = NAMES[seed % len(NAMES)]
        array, keywords = random_call(np.random.default_rng(seed), name)
        with np.errstate(all="ignore"):
            found = fault(name, array, keywords)
        if found:
            failures += 1
            shown = {key: getattr(value, "shape", None) or value for key, value in keywords.items()}
            print(f"seed {seed}: {name} of {array.dtype} {array.shape} with {shown}: {found}")
    print(f"{failures} of {count} calls differ")
    return failures > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
