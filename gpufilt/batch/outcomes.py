"""What a run says of each file, and of all of them."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from gpufilt.batch.discovery import Task
from gpufilt.batch.record import Stamp
from gpufilt.batch.steps import Step

STAGES = ("decode", "filter", "encode")


def may_leave_alone(steps: Iterable[Step]) -> bool:
    """Whether a step decides for each file if there is work. Only then are pixels compared."""
    return any(step.operation is not None and step.operation.name == "denoise" for step in steps)


def is_same(before: np.ndarray[Any, Any], after: np.ndarray[Any, Any]) -> bool:
    return np.array_equal(before, after, equal_nan=before.dtype.kind == "f")


class Outcome(NamedTuple):
    """What became of one file."""

    input: str
    output: str
    status: Literal["done", "skipped", "failed"]
    error: str | None = None
    warnings: tuple[str, ...] = ()
    seconds: tuple[float, ...] = (0.0, 0.0, 0.0)
    """Spent on each of ``STAGES``."""
    unchanged: bool = False
    """Whether `denoise` found nothing to remove, and no other step changed a pixel."""

    def as_json(self) -> str:
        """Its line of a report."""
        seconds = {
            stage: round(spent, 6) for stage, spent in zip(STAGES, self.seconds, strict=True)
        }
        return json.dumps(self._asdict() | {"seconds": seconds})


class FileResult(NamedTuple):
    """An outcome, with what the run needs to know besides."""

    outcome: Outcome
    task: Task
    stamps: tuple[Stamp, Stamp] | None = None
    """Of the input before it was read and of the output, if that was written."""
    errno: int | None = None
    device: str | None = None


@dataclass
class Summary:
    """How a run went. ``ok`` says whether it ran to its end and every output is there."""

    total: int
    passed_over: dict[str, int]
    """Why files or folders were not taken as inputs, and how many."""
    devices: list[str] = field(default_factory=list)
    done: int = 0
    skipped: int = 0
    """Files that an earlier run had finished."""
    failures: list[Outcome] = field(default_factory=list)
    warned: int = 0
    """Files that were written with a warning."""
    unchanged: int = 0
    """Files that were written with the pixels that they had, as `denoise` found no noise."""
    partly_done: float = 0.0
    """The share that is done of the files whose filtering takes long."""
    stopped: str | None = None
    """Why the run ended early."""
    seconds: float = 0.0
    stage_seconds: dict[str, float] = field(default_factory=lambda: dict.fromkeys(STAGES, 0.0))
    """Summed over the threads, so together they exceed ``seconds``."""

    @property
    def finished(self) -> int:
        return self.done + self.skipped + len(self.failures)

    @property
    def ok(self) -> bool:
        return self.done + self.skipped == self.total and self.stopped is None

    def add(self, outcome: Outcome) -> None:
        self.done += outcome.status == "done"
        self.skipped += outcome.status == "skipped"
        self.unchanged += outcome.unchanged
        self.warned += bool(outcome.warnings)
        if outcome.status == "failed":
            self.failures.append(outcome)
        for stage, seconds in zip(STAGES, outcome.seconds, strict=True):
            self.stage_seconds[stage] += seconds
