import pickle
import tracemalloc

import numpy as np

import gpufilt as gf

SHAPE = (4096, 4100)


def filtered(value):
    return gf.max_median(np.full(SHAPE, value, np.uint8))


def test_memory_is_reused_only_once_every_view_is_gone():
    first = filtered(1)
    address, view = first.ctypes.data, first[5:].T
    del first
    second = filtered(2)
    assert (view == 1).all()
    del view
    third = filtered(3)
    assert third.ctypes.data == address
    assert third.flags.writeable
    assert (pickle.loads(pickle.dumps(second)) == 2).all()


def test_free_memory_releases_the_spare_block():
    gf.free_memory()
    tracemalloc.start()
    try:
        filtered(1)
        held = tracemalloc.get_traced_memory()[0]
        gf.free_memory()
        assert held - tracemalloc.get_traced_memory()[0] > 16e6
    finally:
        tracemalloc.stop()
