"""``gpufilt doctor``: versions, devices, and each GPU checked against the CPU."""

import platform
from collections.abc import Sequence
from importlib import metadata
from typing import Annotated, Any

import typer

import gpufilt
from gpufilt import selfcheck
from gpufilt.backends.cuda.runtime import CudaUnavailableError, describe_devices, load_cupy
from gpufilt.backends.devices import devices, resolve_device
from gpufilt.cli.printing import usage_errors
from gpufilt.selfcheck import timing

_PACKAGES = (
    "numpy llvmlite scipy pillow imagecodecs tifffile cupy-cuda12x cupy-cuda13x dask matplotlib"
)


def command(
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME]...", help="Check only these operations on the GPUs."),
    ] = None,
    bench: Annotated[
        bool, typer.Option("--bench", help="Time the main filters on each GPU, as Markdown.")
    ] = False,
) -> None:
    """Show versions and devices, and check every operation on each GPU against the CPU."""
    with usage_errors():
        checks, threads = selfcheck.checks(names), gpufilt.get_num_threads()
    if bench:
        with usage_errors():
            resolve_device("cuda")
        raise typer.Exit(0 if all([*map(_bench, devices()[1:])]) else 1)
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


def _bench(device: str) -> bool:
    versions = f"gpufilt {gpufilt.__version__}, CuPy {load_cupy().__version__}"
    print(f"### {describe_devices()[device]}\n\n{versions}. {timing.METHOD}\n\n{timing.HEADING}")
    healthy = True
    for line, agrees in timing.lines(device):
        print(line, flush=True)
        healthy &= agrees
    print()
    return healthy


def _check_gpu(device: str, checks: Sequence[Any]) -> bool:
    try:
        resolve_device(device)
    except CudaUnavailableError as error:
        return _verdict(str(error), "set-up")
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
