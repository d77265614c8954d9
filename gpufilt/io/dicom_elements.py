"""What the reader of DICOM hands on to the writer, and where a frame's elements are."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufilt.io.metadata import Native, Place
from gpufilt.io.scaling import Scaling


@dataclass(frozen=True)
class Elements(Native):
    module = "dicom"
    dataset: Any = None
    """Without its pixels."""
    scalings: tuple[Scaling, ...] = ()
    """Of each frame."""
    padding: float | None = None
    """The no-data value, as it was read."""

    def names(self) -> list[str]:
        is_inverted = self.dataset.get("PhotometricInterpretation") == "MONOCHROME1"
        return ["the DICOM elements", *["that its least value is shown as white"] * is_inverted]

    def place(self) -> Place | None:
        return Place(str(self.dataset.get("SeriesInstanceUID", "")), height_of(self.dataset, 0))


def holder(dataset: Any, frame: int, sequence: str) -> Any:
    """Where a frame's elements of some kind are: in a functional group, or in the data set."""
    for name, index in (
        ("PerFrameFunctionalGroupsSequence", frame),
        ("SharedFunctionalGroupsSequence", 0),
    ):
        groups = dataset.get(name) or ()
        if index < len(groups) and groups[index].get(sequence):
            return groups[index][sequence][0]
    return dataset


def height_of(dataset: Any, frame: int) -> float | None:
    """A slice's place along its normal, in mm."""
    position = holder(dataset, frame, "PlanePositionSequence").get("ImagePositionPatient")
    cosines = holder(dataset, frame, "PlaneOrientationSequence").get("ImageOrientationPatient")
    with suppress(TypeError, ValueError):
        normal = np.cross(*np.array(cosines or (1, 0, 0, 0, 1, 0), float).reshape(2, 3))
        return float(np.dot(normal, np.array(list(position), float)))
    with suppress(TypeError, ValueError):
        return float(dataset.get("SliceLocation"))
    return None
