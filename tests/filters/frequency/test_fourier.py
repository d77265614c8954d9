import numpy as np
import pytest
import scipy.fft

import gpufilt as gf
from gpufilt.backends.primitives import frequency


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (2, 8, 1), (3, 13, 17), (2, 300, 290)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_convolution_through_the_transforms(backend, rng, shape, dtype):
    planes = rng.random(shape).astype(dtype)
    shift = np.zeros(shape[-2:], dtype)
    shift[-1, -1] = 2
    spectrum = frequency.real_fft(backend.put(planes))
    np.testing.assert_allclose(backend.get(spectrum), np.fft.rfft2(planes), atol=1e-6 * planes.size)
    frequency.multiply_spectrum(spectrum, frequency.real_fft(backend.put(shift)))
    result = backend.get(frequency.inverse_real_fft(spectrum, shape[-1]))
    assert result.dtype == dtype
    np.testing.assert_allclose(result, 2 * np.roll(planes, (-1, -1), (-2, -1)), atol=1e-5)


def test_zeros_extend_the_planes_to_a_shape(backend, rng):
    plane = rng.random((3, 4))
    np.testing.assert_allclose(
        backend(frequency.real_fft, plane, (8, 9)), np.fft.rfft2(plane, (8, 9)), atol=1e-12
    )


def test_fast_lengths():
    for length in range(1, 700):
        assert frequency.fast_length(length) == 2 * scipy.fft.next_fast_len(-(-length // 2), True)


def test_old_plans_are_dropped_beyond_a_bound(emulator, monkeypatch):
    from tests.emulator.standin import PlanCache

    planes, limits = gf.to_device(np.zeros((4, 4)), "cuda:0"), []
    monkeypatch.setattr(PlanCache, "set_memsize", lambda self, memsize: limits.append(memsize))
    frequency.real_fft(planes)
    assert not limits
    monkeypatch.setattr(PlanCache, "get_curr_memsize", lambda self: 1 << 30)
    frequency.real_fft(planes)
    assert limits == [512 << 20, -1]
