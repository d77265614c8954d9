"""Structuring elements: windows that know their centre, so that they can be mirrored."""

from typing import NamedTuple

import numpy as np

from gpufilt.core.windows import Margins, Window


class Element(NamedTuple):
    window: Window
    margins: Margins

    @classmethod
    def centred(cls, window: Window) -> "Element":
        return cls(window, window.margins)

    @classmethod
    def rectangle(cls, above: int, below: int, left: int, right: int) -> "Element":
        return cls(Window(above + below + 1, left + right + 1), Margins(above, below, left, right))

    @property
    def is_rectangle(self) -> bool:
        return self.window.packed is None

    def mirrored(self) -> "Element":
        """The element with every offset negated."""
        rows, columns, packed = self.window
        above, below, left, right = self.margins
        return Element(
            Window(rows, columns, packed and packed[::-1]), Margins(below, above, right, left)
        )

    def offsets(self) -> list[tuple[int, int]]:
        """(row, column) of each pixel, from the centre, in row order."""
        places = np.argwhere(self.window.footprint) - (self.margins.above, self.margins.left)
        return [(row, column) for row, column in places.tolist()]
