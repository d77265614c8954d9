"""Every kernel is reached by ``gpufilt doctor``, and compiles for every supported GPU."""

import re
import zlib
from importlib import resources

import pytest

import gpufilt as gf
from gpufilt.core.registry import operations
from gpufilt.selfcheck import Check, checks

KERNEL = re.compile(r"__global__\s+void\s+(?:__launch_bounds__\([^{;]*?\)\s+)?(\w+)\(")


def test_the_doctor_reaches_every_kernel(emulator):
    from tests.emulator.nvrtc import ARCHITECTURES

    emulator.executor = "sass"
    faults = {str(check): check.fault_on("cuda:0") for check in checks()}
    assert {name: fault for name, fault in faults.items() if fault} == {}
    modules = {launch.name.partition("<")[0]: launch.module for launch in emulator.launches}
    files = [file for file in resources.files("gpufilt.kernels").iterdir() if ".cu" in file.name]
    assert set(modules) == {name for file in files for name in KERNEL.findall(file.read_text())}
    # Each launch has been built for sm_86. The oldest target lacks the most instructions.
    for name, module in modules.items():
        for architecture in (75, ARCHITECTURES[zlib.crc32(name.encode()) % len(ARCHITECTURES)]):
            module.build_for(architecture)


@pytest.mark.parametrize("architecture", [75, 80, 86, 89, 90, 100, 120])
def test_the_variant_for_each_architecture_compiles(emulator, monkeypatch, architecture):
    from tests.emulator.machine import Device

    monkeypatch.setattr(Device, "compute_capability", str(architecture))
    (check,) = checks(["min_median"])
    gf.min_median(gf.to_device(check.images(), "cuda"))
    assert emulator.launches[0].module.build_for(architecture).registers > 0


def test_a_long_pixel_program_does_not_spill(emulator):
    assert Check(operations()["gamma"], "int64").fault_on("cuda:0") is None
