import functools
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Literal

import numpy as np
import pytest

import gpufilt as gf
from gpufilt.batch import syntax
from gpufilt.core.arrays import Array
from gpufilt.core.registry import REGISTERED, one_pixel, operations
from gpufilt.core.windows import Size
from gpufilt.engine.operation import operation
from tests.support import ROOT, assert_same, random_image

SAMPLE = ROOT / "tests" / "samples" / "pipeline-v1.toml"
SAMPLE_STEPS = (
    "generalized-max-median:size=5,r=2,mode=constant,cval=7",
    "directional-median:size=3,direction=vertical,channel_axis=none,times=root",
)
STEPS = [name for name, entry in operations().items() if entry.is_step]


@pytest.fixture
def probe():
    """A new operation, which adds 1 and notes its arguments."""

    def probe(
        images: Array,
        size: Size = 3,
        points: tuple[float, ...] = (),
        weights: Array | str | None = None,
        kind: Literal["none", "two-sided"] = "none",
        *,
        levels: int | None = None,
        dtype: str | None = None,
        channel_axis: int | None = None,
    ):
        seen.update(size=size, points=points, weights=weights, kind=kind)
        seen.update(levels=levels, channel_axis=channel_axis)
        return (images + 1).astype(dtype or images.dtype)

    seen = {}
    probe.__qualname__ = "registered_probe"  # where pickle looks for it
    globals()["registered_probe"] = operation("Tests", "same", one_pixel)(probe)
    yield seen
    del REGISTERED["probe"]


def test_steps_run_in_order(backend, rng):
    image = random_image(rng, (2, 19, 23, 3), "uint8")
    pipeline = gf.Pipeline.parse("max-median:size=5,times=2", "Min_Median: Size=5, MODE=Wrap")
    expected = gf.min_median(gf.max_median(gf.max_median(image, 5), 5), 5, mode="wrap")
    assert_same(backend(pipeline, image), expected)
    assert pipeline.margins == (6, 6, 6, 6)


def test_times_root_repeats_until_nothing_changes(rng):
    image = random_image(rng, (30, 30), "uint8")
    pipeline = gf.Pipeline("directional-median:size=3,times=root")
    result = pipeline(image)
    assert_same(gf.directional_median(result, 3), result)
    assert not np.array_equal(result, gf.directional_median(image, 3))
    assert pipeline.margins is None


def test_a_root_that_is_never_reached_warns():
    stripes = np.tile(np.array([0, 9], np.uint8), (4, 4))
    with pytest.warns(RuntimeWarning, match="directional-median reached no root"):
        gf.Pipeline("directional-median:size=3,mode=wrap,times=root")(stripes)


def test_functions_build_the_same_pipeline_as_text():
    parsed = gf.Pipeline.parse("max-median", "min-median:size=3", "max-median:3,times=2")
    built = gf.Pipeline(gf.max_median, functools.partial(gf.min_median, size=np.int64(3)))
    assert built.then(gf.max_median, size=3, times=2) == parsed
    assert built != parsed
    assert len(built) == 2


def test_a_function_of_the_users_is_a_step_but_no_data(tmp_path):
    pipeline = gf.Pipeline().then(np.roll, shift=1, axis=1, times=2)
    assert pickle.loads(pickle.dumps(pipeline))(np.array([[1, 2, 3]])).tolist() == [[2, 3, 1]]
    assert pipeline.margins is None
    with pytest.raises(ValueError, match="roll is no gpufilt operation"):
        pipeline.save(tmp_path / "p.toml")
    assert not list(tmp_path.iterdir())


def test_pipelines_of_the_users_functions_are_equal_if_code_and_values_are():
    def build(function, weights):
        def step(images):
            return function(images) * weights[0] if images.ndim == 2 else step(images[0])

        return gf.Pipeline(step)

    weights = np.zeros(5000)
    assert build(gf.median, weights) == build(gf.median, weights.copy())
    assert build(gf.median, weights) != build(gf.max_median, weights)
    assert build(gf.median, weights) != build(gf.median, np.eye(1, 5000, 2500)[0])


def test_no_steps_give_a_copy(tmp_path):
    image = np.eye(3)
    result = gf.Pipeline()(image)
    assert_same(result, image)
    assert not np.shares_memory(result, image)
    assert_round_trips(gf.Pipeline(), tmp_path)


def assert_round_trips(pipeline, folder):
    assert gf.Pipeline.parse(str(pipeline)) == pipeline
    assert eval(repr(pipeline), vars(gf).copy()) == pipeline
    assert pickle.loads(pickle.dumps(pipeline)) == pipeline
    pipeline.save(folder / "saved.toml")
    assert gf.Pipeline.load(folder / "saved.toml") == pipeline


@pytest.mark.parametrize("name", STEPS)
def test_every_operation_is_a_step_that_round_trips(name, tmp_path):
    entry = operations()[name]
    defaults = entry.with_defaults(entry.example)
    defaults.pop("out", None)
    pipeline = gf.Pipeline().then(entry.function, **entry.example).then(entry.function, **defaults)
    assert_round_trips(pipeline, tmp_path)


@pytest.mark.parametrize(
    ("text", "name", "value"),
    [
        ("size=3x7", "size", (3, 7)),
        ("size=(3, 7)", "size", (3, 7)),
        ("points=[10x20,2e2x-.5]", "points", ((10, 20), (200.0, -0.5))),
        ("points=[[0.1,-inf]]", "points", ((0.1, -np.inf),)),
        ("points=[7]", "points", (7,)),
        ("points=18446744073709551615", "points", 2**64 - 1),
        ("kind=None", "kind", "none"),
        ("kind=Two_Sided", "kind", "two-sided"),
        ("weights=None", "weights", None),
        ("weights=Sobel_Row", "weights", "sobel_row"),
        ("weights=motion(length:15;angle:30)", "weights", "motion(length:15;angle:30)"),
        ("weights=motion(length=15,angle=30)", "weights", "motion(length=15,angle=30)"),
        ("weights='a,\"b''s.png'", "weights", "a,\"b's.png"),
        ("weights=uint8[[1,2],[3,4]]", "weights", np.array([[1, 2], [3, 4]], np.uint8)),
        ("weights=float32[0.1,nan]", "weights", np.array([0.1, np.nan], np.float32)),
        ("weights=bool[true,false]", "weights", np.array([True, False])),
    ],
)
def test_values(probe, tmp_path, text, name, value):
    pipeline = gf.Pipeline.parse(f"probe:{text}")
    pipeline(np.zeros((1, 1)))
    assert repr(probe[name]) == repr(value)
    assert_round_trips(pipeline, tmp_path)


def test_an_array_parameter_takes_a_file_found_from_the_pipeline_file(probe, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("job/my masks").mkdir(parents=True)
    np.save("job/my masks/Bob's [é].npy", np.arange(4))
    pipeline = gf.Pipeline.parse("probe:weights=job/my masks/Bob's [é].npy,size=5")
    assert_round_trips(pipeline, Path("job"))
    frozen = pickle.dumps(pipeline)
    Path("job").rename("moved")
    for reopened in (gf.Pipeline.load("moved/saved.toml"), pickle.loads(frozen)):
        probe.clear()
        reopened(np.zeros((1, 1)))
        assert_same(probe["weights"], np.arange(4))
    np.save("moved/my masks/Bob's [é].npy", np.arange(5))
    assert gf.Pipeline.load("moved/saved.toml") != pipeline


def test_a_transfer_function_is_kept_as_its_text(tmp_path):
    blur = gf.transfer.motion(15, 30) * gf.transfer.turbulence(0.001)
    pipeline = gf.Pipeline().then(gf.wiener, psf=blur)
    assert str(pipeline) == f"wiener:psf={blur}"
    assert_round_trips(pipeline, tmp_path)
    first, second = (
        gf.Pipeline().then(gf.wiener, psf=gf.transfer.from_psf(np.full((3, 3), weight)))
        for weight in (0.1, 0.2)
    )
    assert pickle.loads(pickle.dumps(first)) == first != second
    with pytest.raises(ValueError, match="wiener: a file cannot hold psf"):
        first.save(tmp_path / "p.toml")


def test_a_number_is_never_taken_for_a_file(probe, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("2").touch()
    assert gf.Pipeline("probe:weights=2").steps[0].keywords == {"weights": 2}


def test_levels_and_channel_axis_reach_the_steps_that_take_them(probe):
    image = np.array([[4094, 4095]], np.uint16)
    assert gf.Pipeline("probe")(image, levels=4096, channel_axis=0).tolist() == [[4095, 4095]]
    assert (probe["levels"], probe["channel_axis"]) == (4096, 0)
    gf.Pipeline("probe:levels=9,channel_axis=1")(image, levels=4096, channel_axis=0)
    assert (probe["levels"], probe["channel_axis"]) == (9, 1)
    gf.Pipeline("probe:dtype=float32 probe")(image, levels=4096)
    assert probe["levels"] is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max-medain", "no operation 'max-medain'; did you mean 'max-median'"),
        ("max-median size=3", "NAME:PARAMETER=VALUE"),
        ("max-median:sise=3", "max-median: there is no parameter 'sise'.*did you mean 'size'"),
        ("max-median:size=4", "max-median: size must be odd, not 4"),
        ("max-median:size=three", "size must be an integer.*'three'"),
        ("max-median:size=", "size has no value"),
        ("max-median:size=3,5", "'5' is not NAME=VALUE"),
        ("max-median:3,size=5", "size is given twice"),
        ("max-median:size=[3", "closing ] is missing"),
        ("max-median:size=" + "[" * 2000 + "]" * 2000, "nested"),
        ("max-median:cval=uint8[256]", "array of uint8"),
        ("max-median:cval=uint8[1.5]", "array of uint8"),
        ("max-median:mode=reflekt", "did you mean 'reflect'"),
        ("max-median:out=a.png", "no parameter 'out'"),
        ("max-median:times=0", "times must be an integer from 1"),
        ("max-median:times=often", "count or 'root'"),
        ("root", "times=root"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_step_is_refused_when_it_is_parsed(text, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gf.Pipeline.parse(text)


def test_a_step_that_suits_only_some_types_is_accepted():
    pipeline = gf.Pipeline("max-median:mode=constant,cval=-0.5")
    with pytest.raises(ValueError, match="cval"):
        pipeline(np.zeros((3, 3), np.uint8))


def test_random_text_is_parsed_or_refused(rng):
    for _ in range(2000):
        text = "".join(rng.choice(list("[](),;'\"x1.e-a "), rng.integers(1, 9)))
        assert syntax.parse_value(syntax.format_value(text)) == text
        try:
            value = syntax.parse_value(text)
        except ValueError:
            continue
        assert syntax.parse_value(syntax.format_value(value)) == value


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(
    "retype",
    [
        str,
        str.upper,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace(" ", "\xa0"),
    ],
)
def test_version_1_reads_the_same_however_it_was_saved(tmp_path, encoding, retype):
    path = tmp_path / "recipe.toml"
    path.write_bytes(retype(SAMPLE.read_text()).encode(encoding))
    assert tuple(map(str, gf.Pipeline.load(path))) == SAMPLE_STEPS


def test_steps_in_a_file_may_be_text_and_keep_their_order(tmp_path):
    path = tmp_path / "recipe.toml"
    path.write_text(f"version = 1\nsteps = {list(SAMPLE_STEPS)}")
    assert gf.Pipeline.load(path) == gf.Pipeline.load(SAMPLE)
    path.write_text(SAMPLE.read_text().replace("[[steps]]", "[[Steps]]", 1))
    assert gf.Pipeline.load(path) == gf.Pipeline.load(SAMPLE)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "starts with the line  version = 1"),
        (b"version = 2\nsteps = []", "version 2, and this gpufilt reads version 1"),
        (b"version = 1", "no list of steps"),
        (b"version = 1\n[[step]]", "did you mean 'steps'"),
        (b"version = 1\n[[steps]]\nsize = 3", "step 1: a step needs a name"),
        (b"version = 1\n[[steps]]\nname = max-median", "line 3.*name = max-median"),
        (b'version = 1\nsteps = ["a:b=c:\\masks"]\n', "single quotes"),
        ("version = 1\nsteps = [\u201cmedian\u201d]".encode(), "straight quotes"),
        (b"version = 1\n# caf\xe9", "line 2 is not UTF-8"),
        (b"version = 1\nsteps = ['max-median', 'max-median:4']", "step 2: max-median: size must"),
        (b"version = 1\nsteps = ['__import__(\"os\")']", "no operation"),
    ],
)
def test_a_bad_file_says_what_is_wrong_and_where(tmp_path, content, message):
    (tmp_path / "bad.toml").write_bytes(content)
    with pytest.raises(ValueError, match=f"bad.toml.*{message}"):
        gf.Pipeline.load(tmp_path / "bad.toml")


def test_the_module_runs_as_a_program():
    command = [sys.executable, "-m", "gpufilt", "filters", "max-median"]
    assert "size=5" in subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_a_file_argument_loses_its_alpha(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    model, image = (rng.integers(0, 256, (8, 9, n), np.uint8) for n in (4, 3))
    gf.write_image("model.png", model)
    matched = gf.Pipeline.parse("match-histogram:reference=model.png")(image)
    np.testing.assert_array_equal(matched, gf.match_histogram(image, model[..., :3]))
