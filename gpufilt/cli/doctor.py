"""``gpufilt doctor``: versions, devices, and each GPU checked against the CPU."""

import platform
from collections.abc import Sequence
from importlib import metadata
from typing import Annotated, Any

import typer

import gpufilt
from gpufilt import selfcheck
from gpufilt.backends.cuda.runtime import CudaUnavailableError, describe_devices, load_cupy
from gpufilt.backends.devices import resolve_device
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
        bool, typer.Option("--bench", help="Time the main filters on each device, as Markdown.")
    ] = False,
) -> None:
    """Show versions and devices, and check every operation on each GPU against the CPU."""
    with usage_errors():
        checks, threads = selfcheck.checks(names), gpufilt.get_num_threads()
    if bench:
        raise typer.Exit(0 if all([_bench_cpu(threads), *_bench_gpus()]) else 1)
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


def _bench_cpu(threads: int) -> bool:
    title = f"{selfcheck.describe_cpu()}, {threads} threads"
    return _bench("cpu", title, f"SciPy {_version('scipy')}")


def _bench_gpus() -> list[bool]:
    try:
        gpus = describe_devices()
    except CudaUnavailableError as error:
        print(f"No GPU was timed: {error}")
        return []
    peer = f"CuPy {load_cupy().__version__}"
    return [_bench(device, title, peer) for device, title in gpus.items()]


def _bench(device: str, title: str, peer: str) -> bool:
    try:
        resolve_device(device)
    except CudaUnavailableError as error:
        return _verdict(str(error), "set-up")
    print(f"### {title}\n\ngpufilt {gpufilt.__version__}, {peer}. {timing.introduction(device)}")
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
