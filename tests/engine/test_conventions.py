"""The rules that every operation shares, shown on one of them."""

import sys

import numpy as np
import pytest
from PIL import Image

import gpufilt as gf
from gpufilt.backends.cuda import launching
from tests.reference.directional import directional
from tests.reference.windows import by_plane
from tests.support import assert_same, random_image


def expected(images):
    return by_plane(directional, np.asarray(images), "max_median")


def unaligned(image):
    return np.frombuffer(b"\0" + image.tobytes(), image.dtype, offset=1).reshape(image.shape)


@pytest.mark.parametrize(
    "arrange",
    [
        lambda image: image[::-1, ::-1],
        lambda image: image[::2, 1::3],
        lambda image: np.broadcast_to(image[0], image.shape),
        lambda image: image.astype(">u2"),
        np.asfortranarray,
        unaligned,
    ],
    ids=["reversed", "strided", "broadcast", "big-endian", "fortran", "unaligned"],
)
def test_any_memory_gives_the_result_of_a_clean_copy(backend, rng, arrange):
    image = arrange(random_image(rng, (20, 70), "uint16"))
    assert_same(backend(gf.max_median, image), expected(image.astype("=u2", order="C")))


def test_views_made_on_the_device(backend, rng):
    image = random_image(rng, (20, 70), "uint8")
    for view in (lambda x: x[::-1, 1:], lambda x: x.T, lambda x: x[1:]):
        assert_same(backend.get(gf.max_median(view(backend.put(image)))), expected(view(image)))


def test_memory_mapped_input_and_output(rng, tmp_path):
    image = random_image(rng, (20, 70), "uint8")
    np.save(tmp_path / "in.npy", image)
    out = np.lib.format.open_memmap(tmp_path / "out.npy", "w+", image.dtype, image.shape)
    assert gf.max_median(np.load(tmp_path / "in.npy", mmap_mode="r"), out=out) is out
    assert_same(np.asarray(out), expected(image))


@pytest.mark.parametrize(
    ("shape", "channel_axis", "image_axes"),
    [
        ((6, 7, 3), "auto", (0, 1)),
        ((3, 6, 7), "auto", (1, 2)),
        ((2, 3, 6, 7), "auto", (2, 3)),
        ((2, 6, 7, 3), "auto", (1, 2)),
        ((6, 7, 3), None, (1, 2)),
        ((6, 7, 5), -1, (0, 1)),
        ((6, 2, 7), 1, (0, 2)),
        ((3, 6, 4), 0, (1, 2)),
    ],
)
def test_which_axes_are_the_image(backend, rng, shape, channel_axis, image_axes):
    images = random_image(rng, shape, "uint8")
    planes = np.moveaxis(images, image_axes, (-2, -1))
    filtered = [expected(plane) for plane in planes.reshape(-1, *planes.shape[-2:])]
    wanted = np.moveaxis(np.reshape(filtered, planes.shape), (-2, -1), image_axes)
    assert_same(backend(gf.max_median, images, channel_axis=channel_axis), wanted)


@pytest.mark.parametrize("place", [np.s_[:20], np.s_[1:21], np.s_[20:], np.s_[::-2]])
def test_out_may_be_or_overlap_the_input(backend, rng, place):
    image = random_image(rng, (40, 70), "uint8")
    memory = gf.to_device(image.copy(), backend.device)
    out = memory[place]
    assert gf.max_median(memory[:20], out=out) is out
    assert_same(backend.get(out), expected(image[:20]))


def test_lists_and_pillow_images_are_read_as_arrays(rng):
    image = random_image(rng, (6, 7, 3), "uint8")
    assert_same(gf.max_median(Image.fromarray(image)), expected(image))
    palette = Image.fromarray(image).quantize(8)
    assert_same(gf.max_median(palette), expected(palette.convert("RGB")))
    assert gf.max_median([[1, 1, 1], [1, 9, 1], [1, 1, 1]]).tolist() == [[1, 1, 1]] * 3


def test_dlpack_arrays_come_back_in_kind_without_a_copy(rng):
    strict = pytest.importorskip("array_api_strict")
    image = random_image(rng, (6, 70), "uint8")
    result = gf.max_median(strict.asarray(image))
    assert type(result) is type(strict.asarray(image))
    assert_same(np.from_dlpack(result), expected(image))
    memory = np.zeros_like(image)
    gf.max_median(image, out=strict.asarray(memory))
    assert_same(memory, expected(image))


def test_torch_tensors_go_in_and_come_out(rng):
    torch = pytest.importorskip("torch")
    image = random_image(rng, (3, 6, 70), "float32")
    result = gf.max_median(torch.from_numpy(image))
    assert_same(result.numpy(), expected(image))
    with pytest.raises(TypeError, match="detach"):
        gf.max_median(torch.zeros(5, 5, requires_grad=True))


IMAGE = np.zeros((5, 5), np.uint8)


@pytest.mark.parametrize(
    ("images", "arguments", "message"),
    [
        (np.ma.masked_array(IMAGE), {}, "masked array, but max_median cannot"),
        (IMAGE[0], {}, "at least two axes"),
        (IMAGE.astype(complex), {}, "images has dtype complex128"),
        ("scan.png", {}, "read_image"),
        ([[1, 2], [3]], {}, "rectangular"),
        (IMAGE, {"mode": "edge"}, "mode must be one of 'nearest'"),
        (IMAGE, {"mode": "constant", "cval": 256}, "cval must be an integer from 0 to 255"),
        (IMAGE, {"channel_axis": 0}, "three or more axes"),
        (IMAGE[None], {"channel_axis": 3}, "channel_axis must be an integer from -3 to 2"),
        (IMAGE, {"out": IMAGE[1:]}, r"out must have shape \(5, 5\)"),
        (IMAGE, {"out": np.zeros((5, 5))}, "uint8, not float64"),
        (IMAGE, {"out": np.broadcast_to(IMAGE, (5, 5))}, "read-only"),
        (IMAGE, {"out": []}, "out must be an array"),
    ],
)
def test_bad_input_is_named(images, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gf.max_median(images, **arguments)


def test_each_gpu_filters_its_own_arrays_without_waiting(emulator, rng):
    image = random_image(rng, (20, 30), "uint8")
    assert gf.devices() == ["cpu", "cuda:0", "cuda:1"]
    for index in (0, 1, 0):
        array = gf.to_device(image, f"cuda:{index}")
        waits = emulator.synchronizations
        result = gf.max_median(array)
        assert emulator.synchronizations == waits
        assert result.device.id == emulator.launches[-1].device == index
        assert_same(result.get(), expected(image))


def test_the_callers_stream_is_used(emulator):
    array = gf.to_device(IMAGE, "cuda")
    with sys.modules["cupy"].cuda.Stream() as stream:
        gf.max_median(array)
    assert stream.pending


def test_out_on_another_device_is_refused(emulator):
    with pytest.raises(ValueError, match="out is on cpu but the images are on cuda:0"):
        gf.max_median(gf.to_device(IMAGE, "cuda"), out=IMAGE.copy())


def test_more_images_than_a_grid_axis_holds(backend, rng, monkeypatch):
    images = random_image(rng, (65537, 1, 1), "uint8")
    if backend.name == "cuda-emulated":
        # The launch is checked at its true size, but executing it would take a minute.
        gf.max_median(backend.put(images), channel_axis=None)
        sys.modules["cupy"].cuda.get_current_stream().pending.clear()
        monkeypatch.setattr(launching, "_GRID_SIDE", 4)
        images = images[:11]
    assert_same(backend(gf.max_median, images, channel_axis=None), images)


def test_more_than_2_to_the_31_elements(rng):
    batch = np.zeros((2**11 + 1, 2**10, 2**10), np.uint8)
    batch[-1, -40:, -40:] = corner = random_image(rng, (40, 40), "uint8")
    assert_same(gf.max_median(batch)[-1, -30:, -30:], expected(corner)[-30:, -30:])


def test_missing_cuda_is_explained(emulator, monkeypatch):
    runtime = sys.modules["cupy"].cuda.runtime
    with pytest.raises(ValueError, match="there is no cuda:2"):
        gf.to_device(IMAGE, "cuda:2")
    for status, cause in [(35, "needs an NVIDIA driver"), (100, "finds no CUDA device")]:

        def fail(status=status):
            raise runtime.CUDARuntimeError(status)

        monkeypatch.setattr(runtime, "getDeviceCount", fail)
        with pytest.raises(ValueError, match=cause):
            gf.to_device(IMAGE, "cuda")
        assert gf.to_device(IMAGE, "auto") is IMAGE
    with monkeypatch.context() as without_cupy:
        without_cupy.setitem(sys.modules, "cupy", None)
        with pytest.raises(ValueError, match=r'not installed: run +pip install "\.\[cuda\]"'):
            gf.to_device(IMAGE, "cuda")


def test_a_mask_given_as_the_size_is_pointed_to_footprint():
    with pytest.raises(ValueError, match=r"shape \(3, 3\).*footprint="):
        gf.median(np.zeros((5, 5)), np.ones((3, 3), bool))
