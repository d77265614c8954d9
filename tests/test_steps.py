"""Every registered operation, as a step of the command line."""

import numpy as np
import pytest

import gpufilt as gf
from gpufilt.batch.seeding import seeded
from gpufilt.core.registry import OPERATIONS
from gpufilt.selfcheck import Check
from tests.running import gpufilt, run
from tests.support import assert_same

STEPS = [name for name, entry in OPERATIONS.items() if entry.is_step]


@pytest.mark.parametrize("name", OPERATIONS)
def test_filters_describes_every_parameter(name):
    ran = gpufilt("filters", name)
    assert ran.status == 0
    for parameter in OPERATIONS[name].parameters.keys() - {"out"}:
        assert f"\n  {parameter}" in ran.out


@pytest.mark.parametrize("name", STEPS)
def test_a_step_as_it_prints_gives_the_functions_result(name, tmp_path):
    check = Check(OPERATIONS[name])
    pipeline = gf.Pipeline().then(check.operation.function, **check.arguments())
    np.save(tmp_path / "in.npy", check.images())
    ran = run(tmp_path / "in.npy", "-o", tmp_path / "out.npy", "-f", pipeline)
    assert (ran.status, ran.err) == (0, "")
    if "seed" in check.arguments():
        (step,) = seeded(pipeline.steps, "in.npy", None)
        check = check._replace(changes={"seed": step.arguments["seed"]})
    assert_same(np.load(tmp_path / "out.npy"), check.run(check.images()))
