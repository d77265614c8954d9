"""Count what a call does on a GPU, by executing its sm_86 machine code on an interpreter."""

import argparse
import json
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gpufilt as gf
from benchmarks import report
from benchmarks.inputs import SIDE, photograph, thumbnails
from gpufilt.selfcheck import difference
from tests.emulator import standin

# An instruction that is in none of these steers the warp, or runs once for all of its lanes.
_PIPES = {
    "integer": "IADD3 LEA LOP3 PLOP3 SHF PRMT SEL MOV IMNMX ISETP IABS SGXT BMSK P2R R2P I2FP "
    "FSEL FSET FSETP FMNMX HMNMX2",
    "multiply-add": "FADD FMUL FFMA IMAD IDP",
    "conversion": "I2F F2I F2F FRND MUFU FCHK POPC FLO BREV",
    "fp64": "DADD DMUL DFMA DSETP",
    "memory": "LDG STG LDS STS LDL STL LDC ATOMS ATOMG RED SHFL",
}
_PIPE_OF = {opcode: pipe for pipe, opcodes in _PIPES.items() for opcode in opcodes.split()}
_PER_PIXEL = ("slots", *_PIPES, "shared", "conflicts", "sectors")
_PER_CALL = ("registers", "spills", "launches", "waits", "cupy calls")
_MOST_RATIO = 1.3


class Row(NamedTuple):
    name: str
    function: Callable[[Any], Any]
    make: Callable[[], Any]
    target: float | None = None
    like: str | None = None
    """The row that it is held against, sample for sample."""


def rows() -> Iterator[Row]:
    weights = np.random.default_rng(0).normal(size=(5, 5))
    for name, function, targets in [
        *(
            (f"median {size}", partial(gf.median, size=size), {"uint8": target})
            for size, target in ((3, 15), (5, 44), (7, 85), (15, 350), (31, 400), (101, 650))
        ),
        ("median 3", gf.median, {"uint16": None, "float32": None}),
        ("median 31", partial(gf.median, size=31), {"uint16": 1500, "float32": 1500}),
        ("median 101", partial(gf.median, size=101), {"uint16": 3000, "float32": 3000}),
        ("max_median 5", partial(gf.max_median, size=5), {"uint8": 21}),
        ("minimum 15", partial(gf.minimum, size=15), {"uint8": 18}),
        ("mean 5", partial(gf.mean, size=5), {"uint8": 12}),
        ("gaussian 2", partial(gf.gaussian, sigma=2), {"uint8": 60, "float32": 75}),
        ("correlate 5", partial(gf.correlate, weights=weights), {"float32": 45}),
        ("equalize", gf.equalize, {"uint8": 12, "float32": None}),
        ("clahe", gf.clahe, {"uint8": 45}),
        ("local_equalize 31", partial(gf.local_equalize, size=31), {"uint8": 500}),
        ("gradient_magnitude", gf.gradient_magnitude, {"uint8": 20}),
        ("stencil despike", _despike, {"uint8": None}),
    ]:
        for dtype, target in targets.items():
            grey = Row(f"{name} {dtype}", function, partial(photograph, dtype), target)
            yield grey
            for kind, make in (("RGB", _colour), ("odd width", _odd)) if target else ():
                yield Row(f"{grey.name} {kind}", function, partial(make, dtype), like=grey.name)
    yield Row("vector_median 3 uint8", gf.vector_median, partial(_colour, "uint8"), 400)
    for name, function in [
        ("median 3x3x3", partial(gf.median, size=(3, 3, 3))),
        ("median 5x5x5", partial(gf.median, size=(5, 5, 5))),
        ("gaussian 2 in 3-D", partial(gf.gaussian, sigma=(2, 2, 2))),
        ("minimum 7 in 3-D", partial(gf.minimum, size=(7, 7, 7))),
    ]:
        for dtype in ("uint8", "float32"):
            yield Row(f"{name} {dtype}", function, partial(_volume, dtype))
    # These take thousands of slots a pixel, so they are counted on a crop.
    crop, small = (partial(photograph, "uint8", side) for side in (512, 256))
    psf = np.full((15, 15), 1 / 225)
    yield Row("bilateral 2 uint8", partial(gf.bilateral, sigma_spatial=2, sigma_range=20), crop)
    yield Row("nl_means uint8", partial(gf.nl_means, noise_sigma=10), small)
    yield Row("bm3d uint8", partial(gf.bm3d, noise_sigma=10), small)
    yield Row("remove_outliers uint8", partial(gf.remove_outliers, noise_sigma=5), crop)
    one_step = partial(gf.richardson_lucy, psf=psf, iterations=1)
    yield Row("richardson_lucy float32", one_step, partial(photograph, "float32", 512))


@gf.stencil
def _despike(w: Any, *, limit: float = 30) -> Any:
    middle = np.median(w[-1:2, -1:2])
    return np.where(abs(w[0, 0] - middle) > limit, middle, w[0, 0])


def _colour(dtype: str) -> Any:
    return photograph(dtype, colour=True)


def _volume(dtype: str) -> Any:
    return thumbnails(dtype, 64, 256)


def _odd(dtype: str) -> Any:
    return np.ascontiguousarray(photograph(dtype)[:, : SIDE - 1])


def count(function: Callable[[Any], Any], images: Any, pixels: int) -> dict[str, float]:
    """The figures of a call, whose pixels must be the CPU's."""
    with standin.installed() as machine:
        on_gpu = gf.to_device(images, "cuda:0")
        machine.executor, machine.allows_spills = "sass", True
        fault = difference(function(on_gpu), function(images), _is_exact(function))
        assert fault is None, f"the interpreter's pixels are not the CPU's: {fault}"
        issued, traffic, launches = Counter[str](), Counter[str](), list(machine.launches)
        for listing, executed, own in machine.profiles:
            traffic += own
            for opcode, times in zip(listing.opcodes, executed.tolist(), strict=True):
                is_double = "F64" in opcode  # a conversion, which the FP64 pipe does
                issued["fp64" if is_double else _PIPE_OF.get(opcode.split(".")[0], "")] += times
        machine.executor = None
        function(on_gpu)
        machine.synchronizations = machine.calls = 0
        function(on_gpu)
        warm = machine.synchronizations, machine.calls
        gf.free_memory()
    builds = [launch.module.build_for(86) for launch in launches]
    warps = issued.total(), *(issued[pipe] for pipe in _PIPES)
    warps += traffic["wavefronts"], traffic["conflicts"]
    each = [32 * times / pixels for times in warps] + [traffic["sectors"] / pixels]
    once = max(x.registers for x in builds), max(x.spilled_bytes for x in builds), len(launches)
    figures = zip(_PER_PIXEL + _PER_CALL, (*each, *once, *warm), strict=True)
    return {name: round(figure, 2) for name, figure in figures}


def _is_exact(function: Any) -> bool:
    return bool(getattr(function, "func", function).operation.result == "exact")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_cost", description=__doc__)
    parser.add_argument("patterns", nargs="*", help="regular expressions for the rows' names")
    parser.add_argument("--json", type=Path, default="gpu-cost.json", help="the file to write")
    options = parser.parse_args(arguments)
    chosen = [row for row in rows() if re.search("|".join(options.patterns), row.name)]
    wanted = {name for row in chosen for name in (row.name, row.like)}
    if not chosen:
        parser.error("no row has such a name")
    print(report.heading(("Work", "Target", *map(str.capitalize, _PER_PIXEL + _PER_CALL))))
    found: dict[str, dict[str, float]] = {}
    for row in (row for row in rows() if row.name in wanted):
        images = row.make()
        pixels = images.size // (3 if row.name.startswith("vector_median") else 1)
        figures = found[row.name] = count(row.function, images, pixels)
        target = round(_MOST_RATIO * found[row.like]["slots"], 1) if row.like else row.target
        verdict = report.verdict(f"{target:g}", figures["slots"] <= target) if target else ""
        print(report.line(row.name, verdict, *(f"{x:g}" for x in figures.values())), flush=True)
        options.json.write_text(json.dumps(found, indent=1) + "\n", encoding="utf-8")
    print(f"\nWritten to {options.json}", file=sys.stderr)


if __name__ == "__main__":
    main()
