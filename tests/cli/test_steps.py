"""Every registered operation, as a step of the command line."""

import numpy as np
import pytest

import gpufilt as gf
from gpufilt.batch.seeding import seeded
from gpufilt.batch.work import Work
from gpufilt.core.registry import operations
from gpufilt.selfcheck import Check, difference
from tests.running import gpufilt, run
from tests.support import assert_same

STEPS = [name for name, entry in operations().items() if entry.is_step]


@pytest.mark.parametrize("name", operations())
def test_filters_describes_every_parameter(name):
    ran = gpufilt("filters", name)
    assert ran.status == 0
    for parameter in operations()[name].parameters.keys() - {"out"}:
        assert f"\n  {parameter}" in ran.out


@pytest.mark.parametrize("name", STEPS)
def test_a_step_as_it_prints_gives_the_functions_result(name, tmp_path):
    check = Check(operations()[name])
    pipeline = gf.Pipeline().then(check.operation.function, **check.arguments())
    np.save(tmp_path / "in.npy", check.images())
    ran = run(tmp_path / "in.npy", "-o", tmp_path / "out.npy", "-f", pipeline)
    assert (ran.status, ran.err) == (0, "")
    if "seed" in check.arguments():
        (step,) = seeded(pipeline.steps, "in.npy", None)
        check = check._replace(changes={"seed": step.arguments["seed"]})
    assert_same(np.load(tmp_path / "out.npy"), check.run(check.images()))


@pytest.mark.parametrize("name", STEPS)
def test_a_step_that_a_gpu_would_batch_treats_each_image_as_if_alone(name):
    check = Check(operations()[name])
    steps = gf.Pipeline().then(check.operation.function, **check.arguments()).steps
    images = check.images()
    images[1] //= 2
    work = Work(steps, images[1])
    if work.kind is None:
        assert "seed" in check.arguments() or steps[0].margins is None
    else:
        together, alone = work.apply(images, [])[1], work.apply(images[1], [])
        assert difference(together, alone, check.operation.result == "exact") is None


@pytest.mark.parametrize(
    ("name", "parameter", "file"),
    [
        ("median", "footprint", "mask.png"),
        ("equalize", "mask", "mask.png"),
        ("match_histogram", "reference", "mask.png"),
        ("lookup", "table", "table.npy"),
        ("frequency_filter", "transfer", "grid.npy"),
    ],
)
def test_an_image_or_mask_comes_from_a_file(name, parameter, file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image = Check(operations()[name]).images()[0]
    arrays = {
        "mask.png": 255 * np.eye(*((3,) if name == "median" else image.shape[:2]), dtype=np.uint8),
        "table.npy": np.arange(256, dtype=np.uint8)[::-1],
        "grid.npy": np.full((2 * image.shape[0], 2 * image.shape[1]), 0.5),
    }
    (np.save if file.endswith("npy") else gf.write_image)(file, arrays[file])
    np.save("in.npy", image)
    assert run("in.npy", "-o", "out.npy", "-f", f"{name}:{parameter}={file}")[::2] == (0, "")
    assert_same(np.load("out.npy"), getattr(gf, name)(image, **{parameter: arrays[file]}))
