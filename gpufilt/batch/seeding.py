"""Noise of its own for each file, which depends on no order of files and on no other file."""

import hashlib
import itertools
from dataclasses import replace

from gpufilt.batch.steps import Step


def lacks_seed(steps: tuple[Step, ...]) -> bool:
    return any(step.takes("seed") and step.arguments.get("seed") is None for step in steps)


def seeded(steps: tuple[Step, ...], key: str, run_seed: int | None) -> tuple[Step, ...]:
    """The steps for the file ``key``. Each pass of a noise step gets a seed of its own.

    Users rebuild data sets from their seeds, so the derivation must never change.
    """
    result = []
    numbers = itertools.count()
    for step in steps:
        if not step.takes("seed"):
            result.append(step)
            continue
        own = step.arguments.get("seed")
        passes = [step] if step.times == "root" else [replace(step, times=1)] * step.times
        for single in passes:
            text = f"{run_seed if own is None else own}:{next(numbers)}:{key}"
            digest = hashlib.sha256(text.encode(errors="surrogatepass")).digest()
            seed = int.from_bytes(digest[:8]) >> 1
            result.append(replace(single, arguments={**step.arguments, "seed": seed}))
    return tuple(result)
