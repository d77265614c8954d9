"""A stencil's function, called pixel by pixel on plain NumPy arrays."""

import numpy as np

from tests.reference.windows import PAD_MODES

_MARGIN = 12


class Window:
    def __init__(self, padded, centre):
        self.padded, self.centre = padded, centre

    def __getitem__(self, offsets):
        return self.padded[
            tuple(
                slice(at + x.start, at + x.stop, x.step) if isinstance(x, slice) else at + x
                for at, x in zip(self.centre, offsets, strict=True)
            )
        ]


def pixel_by_pixel(function, *images, mode="nearest", cval=0, **numbers):
    """In int64 or float64, where small pixels cannot overflow. The results are not rounded."""
    how = {"constant_values": cval} if mode == "constant" else {"mode": PAD_MODES[mode]}
    wide = [image.astype(float if image.dtype.kind == "f" else int) for image in images]
    padded = [np.pad(image, _MARGIN, **how) for image in wide]
    with np.errstate(all="ignore"):
        values = [
            function(*(Window(x, np.add(place, _MARGIN)) for x in padded), **numbers)
            for place in np.ndindex(images[0].shape)
        ]
    return np.reshape(np.array(values, float), images[0].shape)


def stored(values, dtype):
    if np.dtype(dtype).kind == "f":
        return values.astype(dtype)
    return np.clip(np.rint(values), np.iinfo(dtype).min, np.iinfo(dtype).max).astype(dtype)
