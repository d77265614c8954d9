"""The stencils' rivals: parallel loops with no branch or allocation inside, so they vectorise."""

import numba
import numpy as np

_inline = numba.njit(inline="always", error_model="numpy")
_parallel = numba.njit(parallel=True, error_model="numpy")


@_inline
def _middle(a, b, c):
    return max(min(a, b), min(max(a, b), c))


@_inline
def _despiked(up, row, down, left, x, right, limit):
    a, b, c = up[left], up[x], up[right]
    d, e, f = row[left], row[x], row[right]
    g, h, i = down[left], down[x], down[right]
    low = max(min(a, b, c), min(d, e, f), min(g, h, i))
    high = min(max(a, b, c), max(d, e, f), max(g, h, i))
    median = _middle(low, _middle(_middle(a, b, c), _middle(d, e, f), _middle(g, h, i)), high)
    return median if max(e, median) - min(e, median) > limit else e


@_inline
def _diffused(up, row, down, left, x, right, edge):
    total = np.float32(0)
    a, b, c, d = up[x] - row[x], down[x] - row[x], row[left] - row[x], row[right] - row[x]
    total += a / (np.float32(1) + (a / edge) * (a / edge))
    total += b / (np.float32(1) + (b / edge) * (b / edge))
    total += c / (np.float32(1) + (c / edge) * (c / edge))
    total += d / (np.float32(1) + (d / edge) * (d / edge))
    return row[x] + np.float32(0.2) * total


def _over_image(pixel):
    @_parallel
    def loops(image, number):
        rows, columns = image.shape
        result = np.empty_like(image)
        for index in numba.prange(rows):
            y = np.int64(index)
            up, row, down = image[max(y - 1, 0)], image[y], image[min(y + 1, rows - 1)]
            out = result[y]
            out[0] = pixel(up, row, down, 0, 0, 1, number)
            for x in range(columns - 2):
                out[x + 1] = pixel(up, row, down, x, x + 1, x + 2, number)
            out[-1] = pixel(up, row, down, columns - 2, columns - 1, columns - 1, number)
        return result

    return loops


despike, diffuse = _over_image(_despiked), _over_image(_diffused)
