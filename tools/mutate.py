"""Break one line of the kernels or the CUDA emitter at a time, and see whether anything notices.

A mutant goes first to the checks of ``gpufilt doctor`` that use its code, on the interpreter of
machine code. The suite holds those checks too, so only what survives them goes on to the tests of
its family. One that does not compile, or changes no machine code, is replaced by the next.
"""

import argparse
import json
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
_EMITTER = [f"gpufilt/backends/cuda/programs/{x}.py" for x in ("emitter", "strips", "ranges")]
_SWAPS = [
    (" < ", " <= "),
    (" <= ", " < "),
    (" > ", " >= "),
    (" >= ", " > "),
    (" + ", " - "),
    (" - ", " + "),
    (" * ", " + "),
    (" += ", " -= "),
    (" == ", " != "),
    (" != ", " == "),
    (" && ", " || "),
    (" || ", " && "),
    (" & ", " | "),
    (" << ", " >> "),
    ("lesser(", "greater("),
    ("greater(", "lesser("),
    ("__syncthreads();", ";"),
]
# The tests of a kernel, by the start of its file's name. The first fits all the others.
_FAMILIES = {
    "": "stencils walk conventions",
    "rank": "large_ranks",
    "sliding": "large_ranks",
    "lines": "directional",
    "extremes": "extremes",
    "sums": "means convolution",
    "clahe": "adaptive_equalize",
    "local": "adaptive_equalize",
    "equaliz": "equalize adaptive_equalize",
    "levels": "histograms equalize",
    "byte": "histograms equalize",
    "samples": "histograms equalize",
    "vector": "vector_median",
    "distances": "vector_median",
    "dct": "dct_denoise",
    "cosines": "fourier frequency",
    "reductions": "quality",
    "pixels": "points",
    "walk": "walk",
    "words": "walk",
}
# Mutants that can change no result, by a part of their text. They are shown, and not counted.
_EQUIVALENT = {
    "return size < Widest &&": "it loads the same words in narrower packs",
    "top >= 0 && bottom < planes.rows": "one more tile takes the path for borders",
    "if (lines.across <= 0) column": "the line before it has ruled out 0",
    "x - lane <= region_columns": "no lane of the further turn has a pixel",
    "if (2 + taken > budget": "it only moves the end of a slice, and any end will do",
    "turn <= span; ++turn": "the further turn is for row -1, which finishes no output",
}
_CHECK_SECONDS, _SUITE_SECONDS = 20, 900  # beyond these, a mutant is taken to hang


_Survey = list[dict[str, dict[str, str]]]


class Mutant(NamedTuple):
    file: str
    line: int
    text: str

    def __str__(self) -> str:
        return f"{self.file}:{self.line + 1}: {self.text.strip()}"


def mutants(seed: int) -> list[Mutant]:
    """All of them, in an order that an edit elsewhere does not change."""
    found = []
    for file in [*(f"kernels/{x.name}" for x in sorted(ROOT.glob("kernels/*.cu*"))), *_EMITTER]:
        for number, line in enumerate((ROOT / file).read_text(encoding="utf-8").splitlines()):
            code = re.split('#|"""' if file.endswith(".py") else "//|^#", line)[0]
            for old, new in _SWAPS:
                for match in re.finditer(re.escape(old), code):
                    text = line[: match.start()] + new + line[match.end() :]
                    found.append(Mutant(file, number, text))
    return sorted(found, key=lambda x: random.Random(f"{seed}{x.file}{x.text.strip()}").random())


def survey() -> _Survey:
    """For each check: the source and the machine code of each kernel that it launches."""
    from gpufilt.selfcheck import checks
    from tests.emulator import standin

    found = []
    with standin.installed() as machine:
        machine.executor = "sass"
        for check in checks():
            machine.launches.clear()
            assert (fault := check.fault_on("cuda:0")) is None, f"{check} fails as it is: {fault}"
            found.append(_kernels(machine))
    return found


def _kernels(machine: object) -> dict[str, dict[str, str]]:
    from tests.emulator import building
    from tests.emulator.sass import listing

    modules = {launch.module: launch.name for launch in machine.launches}
    return {
        f"{at} {name}": {
            "source": module.code,
            "code": building.digest(listing.read(module.build_for(86).cubin).encoded),
        }
        for at, (module, name) in enumerate(modules.items())
    }


def _concerned(mutant: Mutant, surveyed: _Survey) -> list[int]:
    """The checks that can reach the line; those that are made for a kernel come first."""
    lines = (ROOT / mutant.file).read_text(encoding="utf-8").splitlines()
    before = "\n".join(lines[: mutant.line + 1])
    starts = re.findall(
        r"__global__ void (?:__launch_bounds__\(.*\)\s+)?(\w+)\(|^(})$", before, re.M
    )
    kernel = starts[-1][0] if starts else ""
    passage = "\n".join(lines[max(mutant.line - 1, 0) : mutant.line + 1])
    if mutant.file.endswith(".py"):
        kernel, passage = "" if "emitter" in mutant.file else "walk_strips", "struct Program"
    chosen, seen = [], Counter[str]()
    for number, own in reversed(list(enumerate(surveyed))):
        used = [x["code"] for name, x in own.items() if kernel in name and passage in x["source"]]
        # Many examples launch the very same kernels.
        if any(seen[code] < 3 for code in used):
            chosen.append(number)
        seen.update(used)
    # Those with the most of the file's own name in their kernels are the likeliest to tell.
    words = re.findall("[a-z]{4}", Path(mutant.file).stem)
    return sorted(chosen, key=lambda n: -sum(word in " ".join(surveyed[n]) for word in words))


def examine(surveyed_file: str, numbers: list[int]) -> str:
    """In the mutated tree: the verdict of those checks."""
    from gpufilt.selfcheck import checks
    from tests.emulator import standin

    surveyed, changed = json.loads(Path(surveyed_file).read_text(encoding="utf-8")), not numbers
    with standin.installed() as machine:
        machine.executor, machine.allows_spills, all_checks = "sass", True, checks()
        for number in numbers:
            machine.launches.clear()
            signal.setitimer(signal.ITIMER_VIRTUAL, _CHECK_SECONDS)
            fault = all_checks[number].fault_on("cuda:0")
            if fault:
                return "void" if "NVRTC" in fault else "doctor"
            codes = [
                [x["code"] for x in own.values()] for own in (_kernels(machine), surveyed[number])
            ]
            changed |= codes[0] != codes[1]
    return "survived" if changed else "unchanged"


def _verdict(mutant: Mutant, tree: Path, surveyed: _Survey, quick: bool) -> str:
    def run(seconds: int, *command: str) -> subprocess.CompletedProcess[str] | None:
        try:
            arguments = [sys.executable, *command]
            return subprocess.run(
                arguments, cwd=tree, capture_output=True, text=True, timeout=seconds
            )
        except subprocess.TimeoutExpired:
            return None

    call = f"examine('survey.json', {_concerned(mutant, surveyed)})"
    done = run(_SUITE_SECONDS, "-c", f"from tools.mutate import examine; print({call})")
    if done is None or done.returncode == -signal.SIGVTALRM:
        return "doctor"
    verdict = done.stdout.strip() if done.returncode == 0 else "void"
    if verdict in ("doctor", "void") or quick:
        return verdict
    stem = Path(mutant.file).stem
    family = _FAMILIES[max((key for key in _FAMILIES if stem.startswith(key)), key=len)]
    tests = [
        str(next(ROOT.glob(f"tests/**/test_{name}.py")).relative_to(ROOT))
        for name in family.split()
    ]
    done = run(_SUITE_SECONDS, "-m", "pytest", "-xq", "-k", "not cpu", *tests)
    if done is None or done.returncode:
        return "void" if done and re.search("NVRTC|g\\+\\+ failed", done.stdout) else "suite"
    return "void" if verdict == "unchanged" else "survived"


def _verdicts(candidates: list[Mutant], quick: bool) -> Iterator[tuple[Mutant, str]]:
    for name, folder in (("GPUFILT_TEST_CACHE", ".cache"), ("GPUFILT_CACHE_DIR", ".cache/cpu")):
        os.environ.setdefault(name, str(ROOT / folder))
    surveyed = survey()
    with tempfile.TemporaryDirectory() as folder:
        tree = Path(folder)
        for part in ("gpufilt", "tests", "tools", "benchmarks"):
            shutil.copytree(ROOT / part, tree / part)
        shutil.copytree(ROOT / "kernels", tree / "gpufilt/kernels", dirs_exist_ok=True)
        shutil.copy(ROOT / "pyproject.toml", tree)
        (tree / "survey.json").write_text(json.dumps(surveyed), encoding="utf-8")
        for mutant in candidates:
            if reasons := [why for text, why in _EQUIVALENT.items() if text in mutant.text]:
                yield mutant._replace(text=f"{mutant.text}  ({reasons[0]})"), "alike"
                continue
            path = tree / re.sub("^kernels", "gpufilt/kernels", mutant.file)
            original = path.read_text(encoding="utf-8")
            lines = original.splitlines()
            lines[mutant.line] = mutant.text
            path.write_text("\n".join(lines) + "\n", encoding="utf-8")
            yield mutant, _verdict(mutant, tree, surveyed, quick)
            path.write_text(original, encoding="utf-8")
            shutil.rmtree(path.parent / "__pycache__", ignore_errors=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.mutate", description=__doc__)
    parser.add_argument("patterns", nargs="*", help="regular expressions for the mutants")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--skip", type=int, default=0, help="how many to pass over at first")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="ask doctor alone")
    options = parser.parse_args()
    wanted = [x for x in mutants(options.seed) if re.search("|".join(options.patterns), str(x))]
    tally = Counter[str]()
    for mutant, verdict in _verdicts(wanted[options.skip :], options.quick):
        print(f"{verdict:10}{mutant}", flush=True)
        tally[verdict] += verdict not in ("void", "unchanged", "alike")
        if tally.total() == options.count:
            break
    by_doctor, by_suite = tally["doctor"], tally["doctor"] + tally["suite"]
    print(f"Of {tally.total()} mutants, doctor kills {by_doctor} and the suite {by_suite}.")
    sys.exit(by_doctor < 0.9 * tally.total() or by_suite < 0.95 * tally.total())


if __name__ == "__main__":
    main()
