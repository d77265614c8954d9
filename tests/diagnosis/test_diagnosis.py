import pickle

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

import gpufilt as gf
from tests.reference.denoising import as_uint8, psnr, salted, wave
from tests.support import assert_same

FREQUENCY = (0.0713, -0.1234)


def gaussian(rng, image, sigma=10):
    return as_uint8(image + rng.normal(0, sigma, image.shape))


def striped(image):
    return image + wave(image.shape, FREQUENCY, 25, 1)


NOISES = {
    ("additive",): gaussian,
    ("signal-dependent",): lambda rng, x: as_uint8(x * rng.normal(1, 0.15, x.shape)),
    ("impulse",): lambda rng, x: salted(rng, x, 0.1),
    ("periodic",): lambda rng, x: as_uint8(striped(x)),
    ("impulse", "additive"): lambda rng, x: salted(rng, gaussian(rng, x), 0.1),
    ("impulse", "additive", "periodic"): lambda rng, x: salted(rng, gaussian(rng, striped(x)), 0.1),
}


def wall():
    rows, columns = np.indices((384, 512))
    is_mortar = (rows % 24 < 3) | ((columns + rows // 24 % 2 * 25) % 50 < 3)
    return np.where(is_mortar, 190, 90 + (rows + columns) // 30).astype(np.uint8)


@pytest.mark.parametrize("name", ["camera", "astronaut"])
@pytest.mark.parametrize("kinds", NOISES, ids="+".join)
def test_each_noise_is_named_measured_and_removed(rng, name, kinds):
    clean = getattr(data, name)()
    image = NOISES[kinds](rng, clean)
    diagnosis = gf.diagnose(image)
    if diagnosis.impulse and diagnosis.impulse.are_hot:  # the photographs have a few specks
        assert diagnosis.impulse.amount < 1e-5
        diagnosis = diagnosis._replace(impulse=None)
    assert diagnosis.kinds == kinds
    assert [
        line.split()[0] for line in str(diagnosis).splitlines() if " noise: " in line
    ] == sorted(kinds, key=["impulse", "periodic", "additive", "signal-dependent"].index)
    if "additive" in kinds:
        assert diagnosis.additive == pytest.approx(10, rel=0.08)
    if "signal-dependent" in kinds:
        assert diagnosis.signal_dependent.speckle == pytest.approx(0.15, rel=0.08)
    if "impulse" in kinds:
        assert diagnosis.impulse == pytest.approx((0.1, 0.5, 0, 255), rel=0.1)
    if "periodic" in kinds:
        assert diagnosis.periodic[0].frequency == pytest.approx(FREQUENCY, abs=1e-4)
    result = gf.denoise(image)
    assert_same(result, gf.Pipeline.parse(str(diagnosis.pipeline))(image))
    assert psnr(clean, result) > psnr(clean, image) + 5


def test_a_gpu_reaches_the_same_result(backend, rng):
    clean = data.astronaut()[20:84, 300:364]
    image = salted(rng, gaussian(rng, clean + wave(clean.shape, (0.21, 0.3), 25)), 0.1)
    assert gf.diagnose(backend.put(image)).kinds == ("impulse", "additive", "periodic")
    expected = gf.denoise(image, effort="fast")
    assert abs(backend(gf.denoise, image, effort="fast").astype(int) - expected).max() <= 1


@pytest.mark.parametrize(
    "make",
    [
        *(getattr(data, name) for name in ("astronaut", "brick", "grass", "page", "checkerboard")),
        wall,
        pytest.param(lambda: as_uint8(2.0 * data.camera()), id="overexposed"),
        pytest.param(lambda: data.hubble_deep_field()[:400, :400], id="stars"),
        pytest.param(lambda: as_uint8(255 * data.shepp_logan_phantom()), id="phantom"),
    ],
)
def test_the_picture_is_not_noise(rng, make):
    image = make()
    assert "periodic" not in gf.diagnose(image).kinds
    assert psnr(image, gf.denoise(image)) > 35
    noisy = gaussian(rng, image, 15)
    assert psnr(image, gf.denoise(noisy)) > psnr(image, noisy) + 0.3


def test_a_soft_pattern_under_noise_stays(rng):
    image = gaussian(rng, ndimage.gaussian_filter(wall(), 1.2))
    assert gf.diagnose(image).kinds == ("additive",)


@pytest.mark.parametrize(("dtype", "gain"), [("uint16", 257), ("uint16", 16), ("float32", 1 / 255)])
def test_deeper_images_get_the_same_diagnosis(rng, dtype, gain):
    clean = data.camera()[:256, 128:384]
    assert gf.diagnose((clean * float(gain)).astype(dtype)).kinds == ()
    image = (NOISES["impulse", "additive"](rng, clean) * float(gain)).astype(dtype)
    diagnosis = gf.diagnose(image)
    assert diagnosis.kinds == ("impulse", "additive")
    assert (diagnosis.additive, diagnosis.impulse.high) == pytest.approx(
        (10 * gain, 255 * gain), 0.08
    )
    assert psnr(clean, gf.denoise(image) / gain) > 32


def test_impulses_inside_a_float_images_range(rng):
    image = salted(rng, rng.normal(data.camera() / 255, 0.05).astype(np.float32), 0.06, 0, 1)
    assert gf.diagnose(image).impulse == pytest.approx((0.06, 0.5, 0, 1), rel=0.1)


@pytest.mark.parametrize("amount", [0.002, 0.5, 0.8])
def test_rare_and_dense_impulses(rng, amount):
    diagnosis = gf.diagnose(salted(rng, data.camera(), amount))
    assert diagnosis.kinds == ("impulse",)
    assert diagnosis.impulse.amount == pytest.approx(amount, rel=0.1, abs=6e-4)


def test_impulses_of_any_value(rng):
    clean = data.moon()
    image = np.where(rng.random(clean.shape) < 0.05, rng.integers(0, 256, clean.shape), clean)
    diagnosis = gf.diagnose(image.astype(np.uint8))
    assert (diagnosis.kinds, diagnosis.impulse.low) == (("impulse",), None)
    assert psnr(clean, diagnosis.pipeline(image.astype(np.uint8))) > psnr(clean, image) + 15


def test_impulses_of_any_value_do_not_spread_nan(rng):
    clean = data.moon()[:128, :128] / 255
    image = np.where(rng.random(clean.shape) < 0.05, rng.random(clean.shape), clean)
    image[20:40, 20:40] = np.nan
    result = gf.denoise(image.astype(np.float32))
    assert np.isfinite(result[np.isfinite(image)]).all()
    assert np.nanstd(result - clean) < np.nanstd(image - clean) / 3


def test_a_dotted_line_is_no_noise():
    drawing = np.full((96, 96), 230, np.uint8)
    drawing[20, 5:90:3], drawing[30:90:3, 40], drawing[60:80, 60:80] = 90, 120, 30
    assert gf.diagnose(drawing).kinds == ()


def test_small_print_is_no_noise():
    screen = Image.new("L", (200, 130), 230)
    text = "\n".join(["Quick zephyrs blow, vexing daft Jim."] * 9)
    ImageDraw.Draw(screen).text((0, 0), text, 40, ImageFont.load_default_imagefont())
    pixels = np.array(screen)
    pixels[-2:] = 120
    assert gf.diagnose(pixels).kinds == ()


def test_noise_inside_a_mask_is_found(rng):
    image = np.zeros((300, 300), np.uint8)
    image[80:220, 80:220] = gaussian(rng, data.moon()[:140, :140])
    assert gf.diagnose(image).additive == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize("far", [0, 65535])
def test_a_frame_far_from_the_picture_hides_no_noise(rng, far):
    clean = 30000 + 8.0 * data.camera()[:192, 128:320]
    image = rng.normal(clean, 100).round().astype(np.uint16)
    clean[:40] = image[:40] = far
    diagnosis = gf.diagnose(image)
    assert diagnosis.additive == pytest.approx(100, rel=0.1)
    assert np.std(diagnosis.pipeline(image) - clean) < 50


def test_shot_noise_on_a_pedestal(rng):
    image = 200 + 8 * rng.poisson(data.camera() * 1.75) + rng.normal(0, 8, (512, 512))
    diagnosis = gf.diagnose(image.round().astype(np.uint16))
    assert diagnosis.kinds == ("signal-dependent",)
    assert diagnosis.signal_dependent.shot == pytest.approx(8**0.5, rel=0.06)


def test_channels_are_joined_only_where_that_helps(rng):
    photograph, grey = data.astronaut()[:256, :256], data.camera()[:256, :256]
    unrelated = np.dstack([grey, grey.T, photograph[..., 0]])
    images = (
        gaussian(rng, photograph),
        gaussian(rng, unrelated),
        np.dstack([gaussian(rng, grey)] * 3),
    )
    assert "joint" in str(gf.diagnose(NOISES["signal-dependent",](rng, data.astronaut())).pipeline)
    assert ["joint" in str(gf.diagnose(image).pipeline) for image in images] == [True, False, True]


def test_each_channel_has_its_own_level_and_alpha_stays(rng):
    image = as_uint8(data.astronaut()[:256, :256] + rng.normal(0, (6, 12, 20), (256, 256, 3)))
    image = np.dstack([image, np.full((256, 256), 255, np.uint8)])
    assert gf.diagnose(image).additive == pytest.approx((6, 12, 20, 0), rel=0.1)
    assert (gf.denoise(image)[..., 3] == 255).all()
    first = gf.denoise(np.moveaxis(image, 2, 0), channel_axis=0)
    assert_same(np.moveaxis(first, 0, 2), gf.denoise(image))


def test_nan_stays_where_it_is(rng):
    image = rng.normal(data.camera()[:128, :128] / 255, 0.05).astype(np.float32)
    image[20:40, 20:40], image[90, 90] = np.nan, np.inf
    result = gf.denoise(image)
    assert_same(np.isfinite(result), np.isfinite(image))
    assert np.nanstd(result[:80] - data.camera()[:80, :128] / 255) < 0.015


def test_the_pipeline_serves_another_image_with_another_phase(tmp_path):
    gf.diagnose(as_uint8(striped(data.camera()))).pipeline.save(tmp_path / "recipe.toml")
    other = as_uint8(data.moon() + wave((512, 512), FREQUENCY, 15, 4))
    assert psnr(data.moon(), gf.Pipeline.load(tmp_path / "recipe.toml")(other)) > 45


def test_each_image_of_a_batch_gets_its_own_steps(rng):
    clean = data.camera()[:128, 200:328]
    batch = np.stack([clean, gaussian(rng, clean), salted(rng, clean, 0.1)])
    assert_same(gf.denoise(batch), np.stack([gf.denoise(image) for image in batch]))
    unrounded = gf.denoise(batch, dtype=np.float32)
    assert 0.25 < abs(unrounded.clip(0, 255) - gf.denoise(batch)).max() <= 0.51


@pytest.mark.parametrize(
    ("image", "reason"),
    [
        (np.zeros((0, 50), np.uint8), "too small"),
        (np.arange(300, dtype=np.uint8).reshape(3, 100), "too small"),
        (np.full((40, 40), 7, np.uint8), "constant"),
        (np.full((40, 40), np.nan, np.float32), "constant"),
        (np.eye(40, dtype=bool), "two values"),
        (255 * np.eye(40, dtype=np.uint8), "two values"),
        (np.linspace(-1, 1, 1600).reshape(40, 40) * 1e308, "too far apart"),
    ],
)
def test_degenerate_images_get_a_reason(backend, image, reason):
    diagnosis = gf.diagnose(backend.put(image))
    assert (diagnosis.kinds, len(diagnosis.pipeline)) == ((), 0)
    assert reason in str(diagnosis)
    assert pickle.loads(pickle.dumps(diagnosis)) == diagnosis
    assert_same(backend(gf.denoise, image), image)
