"""The header of a JPEG XL codestream (ISO/IEC 18181-1), which imagecodecs does not show.

Its encoder also labels every deep image as linear, so the header is mended after encoding.
Bits are held as text, first bit first.
"""

from typing import NamedTuple

from gpufilt.io.errors import truncated

_LONGEST = 4096
_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
# The four ways to code a number: what is added, and how many bits follow.
_SIDE = ((1, 9), (1, 13), (1, 18), (1, 30))
_ENUM = ((0, 0), (1, 0), (2, 4), (18, 6))
_COORDINATE = ((0, 19), (524288, 19), (1048576, 20), (2097152, 21))
_ALPHA, _SPOT, _CFA, BLACK = 0, 2, 5, 4
_GREY, _XYB, _CUSTOM = 1, 2, 2


def _bits_of(data: bytes) -> str:
    return "".join(f"{byte:08b}"[::-1] for byte in data)


def _enum(value: int) -> str:
    return ("00", "10")[value] if value < 2 else "01" + f"{value - 2:04b}"[::-1]


def colour_encoding(is_grey: bool, is_linear: bool = False) -> str:
    """That of sRGB, or of linear light with its primaries."""
    primaries, transfer = "" if is_grey else _enum(1), _enum(8 if is_linear else 13)
    return "00" + _enum(is_grey) + _enum(1) + primaries + "0" + transfer + _enum(1)


class Extra(NamedTuple):
    kind: int
    is_premultiplied: bool


class Header:
    def __init__(self, stream: bytes) -> None:
        self._stream, self._bits, self._at = stream, _bits_of(stream[:_LONGEST]), 16
        self._spans: dict[str, slice] = {}
        self.height, self.width = self._size()
        self.bits, self.extras = 8, list[Extra]()
        self.is_animated = self.has_icc = self.is_grey = False
        self.is_xyb = self.is_srgb = True
        if not self._take(1):
            self._metadata()

    @property
    def colour(self) -> str:
        return self._bits[self._spans["colour"]] if "colour" in self._spans else "1"

    def mended(self, colour: str, is_premultiplied: bool) -> bytes:
        """The stream, which has neither a profile nor extensions, with another meaning."""
        bits, spans = self._bits[: self._at + 3], self._spans
        bits = bits[: spans["colour"].start] + colour + bits[spans["colour"].stop :]
        if is_premultiplied:
            alpha = "0" + _enum(_ALPHA) + self._bits[spans["depth"]] + "00" + "00" + "1"
            bits = bits[: spans["extra"].start] + alpha + bits[spans["extra"].stop :]
        head = int(bits[::-1], 2).to_bytes(-(-len(bits) // 8), "little")
        return head + self._stream[-(-(self._at + 3) // 8) :]

    def _take(self, count: int) -> int:
        self._at += count
        if self._at > len(self._bits):
            raise truncated("it ends in its header")
        return int(self._bits[self._at - count : self._at][::-1] or "0", 2)

    def _number(self, *ways: tuple[int, int]) -> int:
        least, count = ways[self._take(2)]
        return least + self._take(count)

    def _size(self) -> tuple[int, int]:
        is_small = self._take(1)
        height = 8 * (1 + self._take(5)) if is_small else self._number(*_SIDE)
        if ratio := self._take(3):
            return height, height * _RATIOS[ratio - 1][0] // _RATIOS[ratio - 1][1]
        return height, 8 * (1 + self._take(5)) if is_small else self._number(*_SIDE)

    def _metadata(self) -> None:
        if has_more := self._take(1):
            self._rare_fields()
        start = self._at
        self.bits = self._depth()
        self._spans["depth"] = slice(start, self._at)
        self._take(1)
        for _ in range(self._number((0, 0), (1, 0), (2, 4), (1, 12))):
            start = self._at
            self.extras.append(self._extra())
            self._spans.setdefault("extra", slice(start, self._at))
        self.is_xyb = bool(self._take(1))
        start = self._at
        self._colour()
        self._spans["colour"] = slice(start, self._at)
        if has_more and not self._take(1):  # tone mapping
            self._take(49)

    def _rare_fields(self) -> None:
        self._take(3)  # The decoder applies the orientation.
        if self._take(1):
            self._size()
        if self._take(1):  # a preview
            eighths = ((16, 0), (32, 0), (1, 5), (33, 9))
            ways = eighths if self._take(1) else ((1, 6), (65, 8), (321, 10), (1345, 12))
            self._number(*ways)
            if not self._take(3):
                self._number(*ways)
        if self._take(1):
            self.is_animated = True
            self._number((100, 0), (1000, 0), (1, 10), (1, 30))
            self._number((1, 0), (1001, 0), (1, 8), (1, 10))
            self._number((0, 0), (0, 3), (0, 16), (0, 32))
            self._take(1)

    def _depth(self) -> int:
        if not self._take(1):
            return self._number((8, 0), (10, 0), (12, 0), (1, 6))
        bits = self._number((32, 0), (16, 0), (24, 0), (1, 6))
        self._take(4)
        return bits

    def _extra(self) -> Extra:
        if self._take(1):
            return Extra(_ALPHA, False)
        kind = self._number(*_ENUM)
        self._depth()
        self._number((0, 0), (3, 0), (4, 0), (1, 3))
        self._take(8 * self._number((0, 0), (0, 4), (16, 5), (48, 10)))  # its name
        if kind == _CFA:
            self._number((1, 0), (0, 2), (3, 4), (19, 8))
        return Extra(kind, bool(self._take({_ALPHA: 1, _SPOT: 64}.get(kind, 0))) and kind == _ALPHA)

    def _colour(self) -> None:
        if self._take(1):
            return
        self.has_icc, space = bool(self._take(1)), self._number(*_ENUM)
        self.is_grey, self.is_srgb = space == _GREY, False
        if self.has_icc:
            return
        white = 1 if space == _XYB else self._chromaticities(1)
        primaries = 1 if space in (_GREY, _XYB) else self._chromaticities(3)
        transfer = 0
        if space != _XYB:
            transfer = -self._take(24) if self._take(1) else self._number(*_ENUM)
        self._number(*_ENUM)
        self.is_srgb = (white, primaries, transfer) == (1, 1, 13)

    def _chromaticities(self, count: int) -> int:
        kind = self._number(*_ENUM)
        for _ in range(2 * count * (kind == _CUSTOM)):
            self._number(*_COORDINATE)
        return kind
