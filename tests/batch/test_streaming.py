"""``Pipeline.map`` and the GPU's workers, on the stand-in's two devices and deferred streams."""

import itertools
import sys
import threading
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import gpufilt as gf
from gpufilt.batch import gpu_streams
from gpufilt.batch.gpu_executor import GpuExecutor
from gpufilt.batch.steps import Step
from gpufilt.batch.work import Work
from tests.emulator import arrays, machine
from tests.running import STEP, contents, make_images, run
from tests.support import assert_same, random_image

PIPELINE = gf.Pipeline(STEP, "min-median:size=5")


@pytest.fixture
def transfers(emulator, monkeypatch):
    """Each copy to or from a device: its direction, shape, stream, and whether it is pinned."""
    log = []
    set_, get = arrays.ndarray.set, arrays.ndarray.get

    def noted_set(self, arr, stream=None):
        log.append(("up", self.shape, stream, emulator.is_pinned(arr)))
        return set_(self, arr, stream)

    def noted_get(self, stream=None, order="C", out=None, blocking=True):
        log.append(("down", self.shape, stream, out is not None and emulator.is_pinned(out)))
        return get(self, stream, order, out, blocking)

    monkeypatch.setattr(arrays.ndarray, "set", noted_set)
    monkeypatch.setattr(arrays.ndarray, "get", noted_get)
    return log


def at_once(images, pipeline=PIPELINE, **keywords):
    """Futures of images that were all waiting when a GPU first looked."""
    with closing(GpuExecutor([0], threading.Event())) as executor:
        return executor.submit([Work(pipeline.steps, image, **keywords) for image in images])


def assert_right(futures, images, pipeline=PIPELINE, **keywords):
    for future, image in zip(futures, images, strict=True):
        assert_same(future.result().array, pipeline(image, **keywords))


def uploads(transfers):
    return [shape for direction, shape, *_ in transfers if direction == "up"]


def test_map_gives_each_result_in_order(backend, rng):
    shapes = [(9, 11, 3), (9, 3), (9, 11, 3), (2, 9, 11), (9, 3), (0, 5), (9, 11, 3)] * 3
    images = [random_image(rng, shape, "uint8")[::-1] for shape in shapes]
    for result, image in zip(PIPELINE.map(iter(images), backend.device), images, strict=True):
        assert_same(result, PIPELINE(image))


def test_map_reads_only_so_far_ahead_of_a_source_that_reuses_its_buffer(backend):
    frame, read = np.empty((4, 5, 3), np.uint8), itertools.count()

    def camera():
        while True:
            frame[...] = next(read) % 256
            yield frame

    with closing(PIPELINE.map(camera(), backend.device)) as results:
        assert [result[0, 0, 0] for result in itertools.islice(results, 20)] == list(range(20))
    assert next(read) <= 20 + 256
    assert not [thread for thread in threading.enumerate() if thread.name == "gpufilt-gpu"]


@pytest.mark.parametrize(("bad", "error"), [(np.zeros(3), "two axes"), ("a.png", "read_image")])
def test_map_raises_in_the_bad_images_turn(backend, bad, error):
    results = PIPELINE.map([np.zeros((4, 5, 3), np.uint8), bad], backend.device)
    assert next(results).shape == (4, 5, 3)
    with pytest.raises((ValueError, TypeError), match=error):
        next(results)


def test_map_checks_its_arguments_at_once():
    with pytest.raises(ValueError, match="device must be"):
        PIPELINE.map([], "gpu")
    with pytest.raises(TypeError, match="iterable of arrays"):
        PIPELINE.map("photos")


def test_one_shape_is_one_batch_that_is_copied_once_each_way(emulator, transfers, rng):
    images = [random_image(rng, shape, "uint8") for shape in [(9, 11, 3), (9, 3)] * 4]
    assert_right(at_once(images), images)
    assert [(direction, shape, pinned) for direction, shape, _, pinned in transfers] == [
        (direction, shape, True)
        for shape in ((4, 9, 11, 3), (4, 9, 3))
        for direction in ("up", "down")
    ]
    assert len(emulator.launches) == 2 * len(PIPELINE)


def test_copies_and_kernels_have_their_own_streams_and_overlap(emulator, transfers):
    seen = []

    def spy(images):
        seen.append((machine.get_current_stream(), emulator.synchronizations))
        return images

    images = [np.full((4, side), side, np.uint8) for side in range(5, 11)]
    assert_right(at_once(images, gf.Pipeline(spy)), images, gf.Pipeline())
    streams = {stream for _, _, stream, _ in transfers} | {stream for stream, _ in seen}
    assert len(streams - {machine.get_current_stream()}) == 3
    assert [waits for _, waits in seen] == [0, 0, 0, 1, 2, 3]


@pytest.mark.parametrize("wait", ["compute", "download", "host"])
def test_every_wait_is_needed(emulator, monkeypatch, rng, wait):
    """The stand-in does show a missing wait, so the other tests here would fail without one."""
    start = gpu_streams.Streams.start

    def careless_start(streams, *arguments):
        if wait != "host":
            getattr(streams, wait).wait_event = lambda event: None
        flight = start(streams, *arguments)
        if wait == "host":
            flight.arrived.synchronize = lambda: None
        return flight

    monkeypatch.setattr(gpu_streams.Streams, "start", careless_start)
    image = random_image(rng, (9, 11, 3), "uint8")
    assert not np.array_equal(next(PIPELINE.map([image], "cuda")), PIPELINE(image))


def test_each_gpu_has_a_worker(emulator, rng):
    both, devices = threading.Barrier(2, timeout=60), set()

    def meet(images):
        if images.device.id not in devices:
            devices.add(images.device.id)
            both.wait()
        return images

    images = [random_image(rng, (9, 11, 3), "uint8") for _ in range(9)]
    results = gf.Pipeline(meet, PIPELINE).map(images, "cuda:all")
    for result, image in zip(results, images, strict=True):
        assert_same(result, PIPELINE(image))
    assert devices == {0, 1}


@pytest.mark.parametrize(
    ("device", "named"),
    [("auto", "cuda:0"), ("cuda:1", "cuda:1"), ("cuda:all", "cuda:0 and cuda:1")],
)
def test_a_folder_gets_the_same_bytes_on_any_device(emulator, tmp_path, monkeypatch, device, named):
    monkeypatch.chdir(tmp_path)
    make_images("in", 12)
    Path("in/bad.png").touch()
    run("in", "-o", "cpu", "-f", STEP)
    assert not emulator.launches
    assert (
        f"12 of 13 files on {named} in"
        in run("in", "-o", "gpu", "-f", STEP, "--device", device).out
    )
    assert emulator.launches
    assert contents("gpu") == contents("cpu")


def test_a_gpu_that_cannot_be_used_stops_the_run_with_a_message(emulator, tmp_path, monkeypatch):
    def busy(**keywords):
        raise machine.CUDARuntimeError(46)

    monkeypatch.setattr(sys.modules["cupy"].cuda, "Stream", busy)
    make_images(tmp_path, 1)
    ran = run(tmp_path, "-o", tmp_path / "out", "-f", STEP, "--device", "cuda")
    assert ran.status == 1
    assert ran.err.startswith("stopped: cuda:0 cannot be used: CUDA error 46")


def test_lack_of_memory_halves_the_batch(emulator, transfers, rng):
    images = [random_image(rng, (9, 11, 3), "uint8") for _ in range(16)]
    before = emulator.used[0]
    emulator.memory_limit = before + 3 * 4 * images[0].nbytes
    assert_right(at_once(images), images)
    batches = [shape[0] for direction, shape, *_ in transfers if direction == "down"]
    assert (max(batches), sum(batches)) == (4, 16)
    assert emulator.used[0] == before


@pytest.mark.parametrize("mode", ["nearest", "reflect", "wrap", "keep"])
def test_an_image_that_does_not_fit_is_tiled(emulator, transfers, rng, mode):
    pipeline = gf.Pipeline(f"{STEP},mode={mode}", "min-median:size=5")
    images = [random_image(rng, (2, 50, 61, 3), "uint8")]
    emulator.memory_limit = emulator.used[0] + images[0].nbytes // 2
    assert_right(at_once(images, pipeline), images, pipeline)
    assert len(uploads(transfers)) > 8


def test_pages_are_split_even_if_tiles_are_impossible(emulator, rng):
    pipeline = gf.Pipeline("directional-median:size=3,times=root")
    pages = random_image(rng, (16, 9, 11, 3), "uint8")
    emulator.memory_limit = emulator.used[0] + pages.nbytes // 2
    assert_right(at_once([pages], pipeline), [pages], pipeline)
    large, small = at_once([pages.reshape(-1, 11, 3), pages[0]], pipeline)
    assert_same(small.result().array, pipeline(pages[0]))
    with pytest.raises(MemoryError, match=r"directional-median cannot work in tiles.*'cpu'"):
        large.result()


def test_a_step_with_axes_of_its_own_is_not_tiled_along_others(emulator, rng):
    image = random_image(rng, (50, 61, 3), "uint8")
    emulator.memory_limit = emulator.used[0] + image.nbytes
    agreeing = gf.Pipeline(f"{STEP},channel_axis=2")
    assert_right(at_once([image], agreeing), [image], agreeing)
    with pytest.raises(MemoryError, match="max-median cannot work in tiles"):
        at_once([image], gf.Pipeline(f"{STEP},channel_axis=0"))[0].result()


def test_a_step_may_use_an_array_that_the_callers_stream_is_still_filling(emulator):
    flat = np.full((4, 5), 7, np.uint8)
    dark = sys.modules["cupy"].asarray(flat)
    assert_same(next(gf.Pipeline(lambda image: image - dark).map([3 * flat], "cuda")), 2 * flat)


def test_a_result_is_saturated_on_its_own_gpu(emulator):
    image = gf.to_device(np.full((9, 11, 3), 200, np.uint8), "cuda:1")
    assert (gf.to_device(gf.Pipeline("mean")(image, levels=128), "cpu") == 127).all()


def test_no_memory_at_all_fails_and_does_not_hang(emulator):
    emulator.memory_limit = emulator.used[0] + 10
    with pytest.raises(MemoryError, match="not even in tiles"):
        next(PIPELINE.map([np.zeros((40, 40), np.uint8)], "cuda"))


def test_ordinary_memory_serves_when_none_can_be_pinned(emulator, monkeypatch, rng):
    def exhausted(shape, dtype):
        raise machine.CUDARuntimeError(2)

    monkeypatch.setattr(sys.modules["cupyx"], "empty_pinned", exhausted)
    images = [random_image(rng, (9, 11, 3), "uint8") for _ in range(3)]
    assert_right(at_once(images), images)


def test_one_refused_image_does_not_fail_its_batch(emulator, monkeypatch):
    def picky(images):
        if images.max() > 100:
            raise ValueError("too bright")
        return images

    monkeypatch.setattr(Step, "treats_images_alike", True)
    images = [np.full((9, 11, 3), value, np.uint8) for value in (1, 2, 200, 3)]
    pipeline = gf.Pipeline(picky)
    futures = at_once(images, pipeline)
    with pytest.raises(ValueError, match="too bright"):
        futures.pop(2).result()
    assert_right(futures, images[:2] + images[3:], pipeline)


def test_noise_does_not_depend_on_batches_or_tiles(emulator, rng):
    pipeline = gf.Pipeline("add-impulse-noise:amount=0.3,seed=1")
    images = [random_image(rng, (37, 45, 3), "uint8") for _ in range(2)]
    assert_right(at_once(images, pipeline), images, pipeline)
    emulator.memory_limit = emulator.used[0] + images[0].nbytes
    assert_right(at_once(images, pipeline), images, pipeline)
