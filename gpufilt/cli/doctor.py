"""``gpufilt doctor``: versions, devices, and each GPU checked against the CPU."""

import platform
from importlib import metadata
from typing import Annotated

import typer

import gpufilt
from gpufilt import selfcheck
from gpufilt.backends.cuda.runtime import CudaUnavailableError, describe_devices
from gpufilt.cli.printing import usage_errors

_PACKAGES = "numpy llvmlite scipy pillow imagecodecs tifffile cupy-cuda12x dask matplotlib"


def command(
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME]...", help="Check only these operations on the GPUs."),
    ] = None,
) -> None:
    """Show versions and devices, and check every operation on each GPU against the CPU."""
    with usage_errors():
        checks, threads = selfcheck.checks(names), gpufilt.get_num_threads()
    print(f"gpufilt {gpufilt.__version__} on Python {platform.python_version()}")
    for package in _PACKAGES.split():
        print(f"  {package:14}{_version(package)}")
    print(f"cpu: {selfcheck.describe_cpu()}, {threads} threads")
    healthy = _verdict(selfcheck.cpu_fault(), "filters correctly")
    try:
        gpus = describe_devices()
    except CudaUnavailableError as error:
        print(f"cuda: none. {error}")
        gpus = {}
    for device, description in gpus.items():
        print(f"{device}: {description}")
        healthy &= _check_gpu(device, checks)
    raise typer.Exit(0 if healthy else 1)


def _check_gpu(device: str, checks: list[selfcheck.Check]) -> bool:
    print(f"  {len(checks)} checks; the first time, compiling takes a few minutes", flush=True)
    faults = 0
    for check in checks:
        faults += not _verdict(check.fault_on(device), str(check))
    print(f"  {len(checks) - faults} of {len(checks)} agree with the CPU")
    return not faults


def _verdict(fault: str | None, subject: str) -> bool:
    print(f"  FAILED  {subject}: {fault}" if fault else f"  ok      {subject}", flush=True)
    return fault is None


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
