"""denoise on cameras, microscopes, stars and stacks."""

import json

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

import gpufilt as gf
from benchmarks.cameras import CAMERAS, Camera
from gpufilt.batch import file_tasks
from gpufilt.batch.job import Job
from gpufilt.cli import main
from gpufilt.filters.denoising import pyramid
from tests.reference.denoising import as_uint8, psnr, salted, wave
from tests.support import assert_same

FACE = data.astronaut()[:224, 120:344]
GREY = data.camera()[60:188, 180:308]


@pytest.mark.parametrize(
    ("camera", "gain"),
    list(zip(CAMERAS, (3, 6, 3.5, 2.2, 2), strict=True)),
    ids=[x.name for x in CAMERAS],
)
def test_simulated_cameras_are_cleaned(camera, gain):
    image, clean = camera.pair(FACE)
    diagnosis = gf.diagnose(image)
    assert diagnosis.kinds == ("correlated",)
    result = gf.denoise(image)
    assert psnr(clean, result) > psnr(clean, image) + gain
    assert psnr(clean, gf.denoise(image, effort="fast")) > psnr(clean, result) - 1.1


def test_a_diagnosed_spectrum_serves_as_text_and_in_bm3d():
    image, clean = CAMERAS[1].pair(FACE[:128, :128])
    diagnosis, result = gf.diagnose(image), gf.denoise(image)
    assert "in brightness and" in str(diagnosis)
    assert_same(gf.Pipeline.parse(str(diagnosis.pipeline))(image), result)
    told = gf.bm3d(image, spectrum=diagnosis.correlated.spectrum, curve=diagnosis.correlated.curve)
    assert psnr(clean, told) > max(psnr(clean, result) - 0.2, psnr(clean, gf.bm3d(image)) + 3)


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("camera/Sony_4-5_125_6400_waterhouse_10_{}.JPG", 39.7),
        ("camera/NikonD800_6-3_125_5000_plant_10_{}.JPG", 38.6),
        ("microscope/Confocal_FISH_1_{}.png", 31.5),
        ("microscope/WideField_BPAE_B_1_{}.png", 36.4),
    ],
)
def test_real_exposures_come_near_their_average(sample_images, name, least):
    image, clean = (
        gf.read_image(sample_images / "noisy" / name.format(x)).pixels for x in ("real", "mean")
    )
    assert psnr(clean, gf.denoise(image)) > least


def test_a_gpu_diagnoses_a_batch_in_five_waits(emulator, rng):
    clean = FACE[20:68, 170:218]
    spoiled = salted(rng, as_uint8(rng.normal(clean + wave(clean.shape, (0.21, 0.3), 25), 10)), 0.1)
    batch = np.stack([spoiled, CAMERAS[1].pair(clean)[0], spoiled[::-1], 0 * clean])
    images, before = gf.to_device(batch, "cuda"), emulator.synchronizations
    result = gf.denoise(images, effort="fast")
    assert emulator.synchronizations - before <= 5
    assert (
        abs(gf.to_device(result, "cpu").astype(int) - gf.denoise(batch, effort="fast")).max() <= 1
    )


def test_strength_scales_the_noise(rng):
    image = as_uint8(rng.normal(GREY, 12))
    changes = [
        np.std(gf.denoise(image, strength=x, effort="fast") - image.astype(float))
        for x in (0, 0.5, 1, 2)
    ]
    assert changes[0] == 0 < changes[1] < changes[2] < changes[3]
    halved = gf.diagnose(image).additive / 2
    assert_same(gf.remove_grain(image, 2 * halved, strength=0.5), gf.remove_grain(image, halved))


def test_denoising_fades_in_without_a_jump(rng):
    ramp, grain = np.add.outer(np.arange(96.0), np.arange(96.0)) + 30, rng.normal(0, 1, (96, 96))
    images = [as_uint8(ramp + sigma * grain) for sigma in np.arange(0.1, 5, 0.1)]
    changes = [np.std(gf.denoise(x, effort="fast", dtype="float32") - x) for x in images]
    assert changes[0] == 0
    assert np.diff(changes).max() < 0.35


@pytest.mark.parametrize("speed", [0, 0.3])
def test_the_frames_of_a_stack_help_each_other(rng, speed):
    clean = np.array([ndimage.shift(GREY * 1.0, (0, speed * t))[20:84, 20:84] for t in range(10)])
    stack = as_uint8(rng.normal(clean, 15))
    together = gf.denoise(stack, spatial_dims=3)
    assert psnr(clean, together) > psnr(clean, gf.denoise(stack)) + 2
    diagnosis = gf.diagnose(stack, spatial_dims=3)
    assert diagnosis.additive == pytest.approx(15, rel=0.05)
    assert_same(diagnosis.pipeline(stack), together)


def test_a_gpu_matches_blocks_between_frames(backend, rng):
    stack = as_uint8(rng.normal(GREY[:12, :14], 15, (6, 12, 14)))
    options = {"shot": 1, "speckle": 0.05, "effort": "fast", "spatial_dims": 3}
    assert_same(backend(gf.remove_grain, stack, 9, **options), gf.remove_grain(stack, 9, **options))


def test_older_operations_take_stacks(backend, rng):
    ramp = np.indices((7, 12, 14)).sum(0).astype(np.uint8) * 4 + 20
    spoiled = ramp.copy()
    spoiled[3, 4:7, 4:7] = 255
    assert abs(backend(gf.remove_impulses, spoiled, spatial_dims=3) - ramp.astype(int)).max() <= 1
    stack = rng.normal(100, 5, (3, 40, 40)).astype(np.float32)
    sigma = gf.noise_sigma(stack, spatial_dims=3)
    assert sigma == pytest.approx(5, rel=0.1)
    assert_same(gf.dct_denoise(stack, spatial_dims=3), gf.dct_denoise(stack, sigma))
    assert gf.fit_noise(stack, spatial_dims=3).scale == pytest.approx(5, rel=0.05)


def sky(rng, side):
    return rng.normal(1000 + 2.0 * np.indices((side, side))[0], 10)


def test_one_hot_pixel_does_not_change_the_diagnosis(rng):
    image = sky(rng, 128).astype(np.uint16)
    before = gf.diagnose(image)
    image[50, 60] = 65535
    after = gf.diagnose(image)
    assert after.kinds == before.kinds == ("additive",)
    assert after.additive == pytest.approx(before.additive, rel=0.02)
    assert gf.denoise(image, effort="fast")[50, 60] == pytest.approx(1100, abs=15)


@pytest.mark.parametrize("excess", [120, 3000, 60000])
def test_one_hot_pixel_in_100_000_is_found(rng, excess):
    image, places = sky(rng, 640), ([30, 200, 410, 600], [500, 77, 301, 9])
    image[places] += excess
    diagnosis = gf.diagnose(image.astype(np.uint16))
    assert diagnosis.impulse.amount == pytest.approx(1e-5, rel=0.3)
    cleaned = diagnosis.pipeline.steps[0].apply(image.astype(np.uint16))
    assert np.argwhere(cleaned != image.astype(np.uint16)).T.tolist() == list(places)


@pytest.mark.parametrize("effort", ["best", "fast"])
@pytest.mark.parametrize("width", [1.2, 2])
def test_stars_keep_their_light(rng, width, effort):
    centres = np.indices((9, 9)).reshape(2, -1).T * 24 + 12 + 5 * rng.random((81, 2))
    distances = np.linalg.norm(np.indices((224, 224)).T - centres[:, None, None], axis=-1)
    stars = rng.choice([50, 70, 200], (81, 1, 1)) * np.exp(-(distances**2) / (2 * width**2))
    result = gf.denoise(
        rng.normal(1000 + stars.sum(0), 10).round().astype(np.uint16), effort=effort
    )
    apertures = distances < 2 * width
    shares = ((result - 1000.0) * apertures).sum((1, 2)) / (stars * apertures).sum((1, 2))
    assert np.mean(shares > 0.85) >= 0.95
    assert np.median(shares) == pytest.approx(1, abs=0.07)


def test_few_photons_are_shot_noise_and_no_impulses(rng):
    light = data.camera()[:256, 128:384] / 200
    counts = rng.poisson(light).astype(np.uint16)
    diagnosis = gf.diagnose(counts)
    assert (diagnosis.kinds, diagnosis.signal_dependent.shot) == (
        ("signal-dependent",),
        pytest.approx(1, rel=0.1),
    )
    result = gf.denoise(counts, effort="fast", dtype="float32")
    assert np.std(result - light) < 0.2 * np.std(counts - light)
    assert result.mean() == pytest.approx(light.mean(), rel=0.02)


def structures():
    rows, columns = np.indices((192, 192))
    beads = (rows % 12 == 6) & (columns % 12 == 6)
    return {
        "beads": 40 + ndimage.gaussian_filter(3500.0 * beads, 2),
        "chequers": ndimage.gaussian_filter(60 + 120.0 * ((rows // 8 + columns // 8) % 2), 2),
        "bars": ndimage.gaussian_filter(60 + 120.0 * (columns // 8 % 2), 1),
        "grating in a disk": 20
        + (np.hypot(rows - 96, columns - 96) < 75) * (100 + 50 * np.sin(columns / 2)),
    }


@pytest.mark.parametrize("name", structures())
def test_a_regular_structure_is_no_noise(rng, name):
    clean = structures()[name]
    image = as_uint8(rng.normal(clean, 5))
    assert gf.diagnose(image).kinds == ("additive",)
    assert psnr(clean, gf.denoise(image, effort="fast")) > psnr(clean, image) + 3


def test_drawings_screenshots_and_labels_come_back_unchanged(rng):
    screen = Image.new("RGB", (300, 240), (240, 240, 245))
    text = "\n".join(["Quick zephyrs blow, vexing daft Jim. The five boxing wizards jump."] * 20)
    ImageDraw.Draw(screen).text((2, 2), text, (20, 20, 20), ImageFont.load_default(10), spacing=1)
    shaded = np.array(screen)
    shaded[120:] = np.linspace(30, 200, 300)[:, None]
    seeds = rng.random((128, 128)) < 0.02
    nearest = ndimage.distance_transform_edt(~seeds, return_indices=True)[1]
    labels = seeds.cumsum().reshape(seeds.shape)[*nearest]
    for image in (
        np.array(screen),
        shaded,
        shaded / 255,
        labels,
        labels.astype(np.uint16),
        data.logo(),
    ):
        assert_same(gf.denoise(image), image)


@pytest.mark.parametrize("is_large", [False, True])
def test_a_run_says_which_files_were_left_unchanged(tmp_path, rng, monkeypatch, capsys, is_large):
    monkeypatch.setattr(file_tasks, "is_large", lambda *_, **__: is_large)
    (tmp_path / "in").mkdir()
    gf.write_image(tmp_path / "in/drawing.tif", GREY // 128 * 90 + np.eye(128, dtype=np.uint8))
    gf.write_image(tmp_path / "in/noisy.tif", as_uint8(rng.normal(GREY, 10)))
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit):
        main(["run", "in", "-o", "out", "-f", "denoise:effort=fast", "--report", "report.jsonl"])
    assert "; 1 left unchanged" in capsys.readouterr().out
    lines = map(json.loads, (tmp_path / "report.jsonl").read_text().splitlines())
    assert {x["input"]: x["unchanged"] for x in lines} == {
        "in/drawing.tif": True,
        "in/noisy.tif": False,
    }


@pytest.mark.parametrize("is_large", [False, True])
def test_a_run_shows_the_progress_of_a_long_step_and_stops_in_it(
    tmp_path, rng, monkeypatch, is_large
):
    shares = []

    def note(job, share):
        shares.append(share)
        if share > 0.3:
            job.stop("interrupted")

    monkeypatch.setattr(Job, "_note_share", note)
    monkeypatch.setattr(pyramid, "_TILE_SIDE", 48)
    monkeypatch.setattr(file_tasks, "is_large", lambda *_, **__: is_large)
    gf.write_image(tmp_path / "noisy.tif", as_uint8(rng.normal(GREY, 10)))
    with pytest.warns(UserWarning, match="stopped"):
        summary = gf.process_files(
            tmp_path / "noisy.tif", tmp_path / "clean.tif", "denoise:effort=fast"
        )
    assert (summary.stopped, summary.done, summary.failures) == ("interrupted", 0, [])
    assert 0.3 < max(shares) < 0.5
    assert not (tmp_path / "clean.tif").exists()


def test_a_very_noisy_sensor_has_no_pepper_and_alpha_changes_nothing():
    image, clean = Camera("dark", 30, 1.5).pair(data.coffee()[:192, 200:392])
    assert gf.diagnose(image).kinds == ("correlated",)
    result = gf.denoise(image, effort="fast")
    assert psnr(clean, result) > psnr(clean, image) + 5
    opaque = gf.denoise(np.dstack([image, np.full((192, 192), 255, np.uint8)]), effort="fast")
    assert (opaque[..., 3] == 255).all()
    assert psnr(result, opaque[..., :3]) > 40
