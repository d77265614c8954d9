"""A warm call repeats its launches, and must never repeat those of another call."""

import numpy as np
import pytest

import gpufilt as gf
from gpufilt.core import tiling
from gpufilt.core.forcing import force
from gpufilt.core.progress import report, watched
from gpufilt.core.regions import Placement, placed, placement
from gpufilt.core.registry import operations
from gpufilt.engine import replay
from gpufilt.selfcheck import Check
from tests.support import assert_same, random_image


@pytest.fixture
def rehearsals(emulator, monkeypatch):
    """What each rehearsal gave."""
    found, rehearsed = [], replay._rehearsed
    monkeypatch.setattr(replay, "_rehearsed", lambda *x: found.append(rehearsed(*x)) or found[-1])
    return found


@pytest.mark.parametrize(
    "call",
    [
        gf.median,
        lambda x: gf.median(x, 21),
        lambda x: gf.minimum(x, 21),
        lambda x: gf.correlate(x, np.ones((11, 3)) / 32),
        lambda x: gf.gamma(x, 0.5),
        gf.equalize,
        gf.clahe,
    ],
)
def test_other_pixels_take_the_same_script(emulator, rehearsals, rng, call):
    images = random_image(rng, (3, 130, 131), "uint8")
    results = [call(image) for image in gf.to_device(images[:, None], "cuda:0")]
    assert all(rehearsals)
    count, emulator.synchronizations = len(rehearsals), 0
    again = call(gf.to_device(images[2][None].copy(), "cuda:0"))
    assert (len(rehearsals), emulator.synchronizations) == (count, 1)  # that is the upload
    for result, image in zip([*results, again], [*images, images[2]], strict=True):
        assert np.abs(result.get()[0].astype(int) - call(image)).max() <= 1


def test_arguments_that_only_look_equal(rehearsals, rng):
    image = random_image(rng, (9, 9), "float32")
    on_gpu = gf.to_device(image, "cuda:0")
    for cval in (0.0, -0.0):
        result = gf.minimum(abs(on_gpu), 3, mode="constant", cval=cval).get()
        assert np.signbit(result[0, 0]) == np.signbit(cval)
    gf.median(on_gpu, 1)
    with pytest.raises(TypeError, match="size"):
        gf.median(on_gpu, True)


def test_weights_that_are_changed_in_place(rehearsals, rng):
    image, weights = random_image(rng, (9, 9), "float32"), np.ones((1, 1))
    for weights[0, 0] in (2, 4):
        assert_same(
            gf.correlate(gf.to_device(image, "cuda:0"), weights).get(), image * weights.item()
        )


def test_work_that_is_no_launch_is_done_each_time(rehearsals, rng):
    for image in random_image(rng, (2, 9, 9), "uint8"):
        result = gf.median(gf.to_device(image, "cuda:0"), mode="keep")
        assert_same(result.get(), gf.median(image, mode="keep"))
    assert rehearsals == [None]


def test_out_and_an_out_that_is_the_input(rehearsals, rng):
    image = random_image(rng, (9, 9), "uint8")
    on_gpu, out = gf.to_device(image, "cuda:0"), gf.to_device(0 * image, "cuda:0")
    for target in (out, on_gpu):
        assert gf.median(on_gpu, out=target) is target
        assert_same(target.get(), gf.median(image))
    assert all(rehearsals)


def test_noise_is_new_and_a_warning_is_given_each_time(rehearsals):
    image = gf.to_device(np.zeros((9, 9), np.int16), "cuda:0")
    first, second = (gf.add_noise(image, scale=99).get() for _ in range(2))
    assert (first != second).any()
    for _ in range(2):
        with pytest.warns(UserWarning, match="absolute") as given:
            gf.linear(image, 2)
        assert len(given) == 1


def test_forcing_is_heeded(emulator, rng):
    image = gf.to_device(random_image(rng, (20, 64), "uint8"), "cuda:0")
    for schedule in ("tile", "walk"):
        with force(windows=schedule):
            gf.median(image)
    assert [launch.name[:4] for launch in emulator.launches] == ["run_", "walk"]


def test_tiles_that_differ_only_in_their_place(emulator, rng):
    def by_place(images):
        function = gf.maximum if placement(images.shape).origin[0] else gf.minimum
        return function.__wrapped__(images)

    image = random_image(rng, (9, 9), "uint8")
    for top, function in [(0, gf.minimum), (9, gf.maximum)]:
        with placed(Placement((top, 0), (18, 9))):
            found = replay.replayed(by_place, "images", {"images": gf.to_device(image, "cuda:0")})
        assert_same(found.get(), function(image))


@pytest.fixture
def host_scripts():
    """The scripts that the CPU holds."""
    gf.free_memory()
    return lambda: [x for x in replay._host_scripts.values() if not isinstance(x, bool)]


@pytest.mark.parametrize("name", [name for name, x in operations().items() if x.is_step])
def test_a_replay_on_the_cpu_is_the_call(host_scripts, name):
    check = Check(operations()[name], "uint8")
    images = check.images()
    others = images[:, ::-1].copy()
    expected = check.run(others)
    check.run(images)
    if host_scripts():
        assert_same(check.run(others), expected)


@pytest.mark.parametrize(
    "call",
    [
        gf.median,
        lambda x: gf.median(x, size=21),
        lambda x: gf.minimum(x, 21),
        lambda x: gf.gaussian(x, 2),
        gf.equalize,
        gf.clahe,
        gf.stencil(lambda w: w[0, 1]),
    ],
)
def test_the_cpu_replays_a_call_that_comes_again(host_scripts, rng, call):
    images = random_image(rng, (3, 130, 131), "uint8")
    expected = call(images)
    results = [call(image) for image in images]
    assert len(host_scripts()) == 1
    assert results[-1].flags.owndata
    assert_same(np.stack(results), expected)


def test_the_cpu_tells_calls_apart(host_scripts, rng):
    image, weights = abs(random_image(rng, (9, 9), "float32")), np.ones((1, 1))
    for _ in range(3):
        for cval in (0.0, -0.0):
            result = gf.minimum(image, 3, mode="constant", cval=cval)
            assert np.signbit(result[0, 0]) == np.signbit(cval)
        for weights[0, 0] in (2, 4):
            assert_same(gf.correlate(image, weights), image * weights.item())
        assert_same(gf.median(image.T, 1), image.T)
        assert_same(gf.median(image, 1), image)
        with pytest.raises(TypeError, match="size"):
            gf.median(image, True)
        with pytest.warns(UserWarning, match="absolute"):
            gf.linear(np.zeros((9, 9), np.int16), 2)


def test_progress_is_reported_each_time(host_scripts, rng):
    def reporting(images):
        report(0.5)
        return gf.median(images)

    shares, image = [], random_image(rng, (9, 9), "uint8")
    with watched(shares.append):
        for _ in range(3):
            replay.replayed_on_host(reporting, [image], reporting, ())
    assert shares == [0.5] * 3


def test_a_replay_takes_another_mask(host_scripts, rng):
    image = random_image(rng, (20, 150), "uint8")
    masks = ((rng.random((4, 20, 150)) < 0.6) * np.uint8(255)).view(bool)
    for function in (gf.mean, gf.opening):
        expected = function(np.stack([image] * 4), 3, mask=masks)
        assert_same(np.stack([function(image, 3, mask=mask) for mask in masks]), expected)
    assert len(host_scripts()) == 1  # an opening needs each True to be 1


@pytest.mark.parametrize("step", ["median:3", "mean:9", "add_noise:scale=0.1,seed=1"])
def test_bands_are_replayed_unless_their_place_matters(monkeypatch, rng, step):
    image = random_image(rng, (300, 40), "float32")
    pipeline = gf.Pipeline("minimum:3", step, "gaussian:1")
    expected = pipeline(image)
    monkeypatch.setattr(tiling, "_HOST_BUDGET", 8000)
    assert_same(pipeline(image), expected)
