"""The plain recipe in float64: pad, complex FFT, multiply, crop. Gains are in the FFT's order."""

import numpy as np

MODES = {"reflect": "symmetric", "mirror": "reflect", "nearest": "edge", "constant": "constant"}
MODES["wrap"] = None


def recipe(image, gains, mode="reflect", cval=0):
    """``gains(f_row, f_col)`` gets the grid's frequencies in cycles per pixel."""
    grid, margins = image.astype(float), [(0, 0), (0, 0)]
    if mode != "wrap":
        margins = [(side // 2, side - side // 2) for side in image.shape]
        fill = {"constant_values": cval} if mode == "constant" else {}
        grid = np.pad(grid, margins, MODES[mode], **fill)
    with np.errstate(divide="ignore", invalid="ignore"):
        values = gains(*frequencies(grid.shape))
    result = np.fft.ifft2(np.fft.fft2(grid) * values).real
    return result[margins[0][0] :, margins[1][0] :][: image.shape[0], : image.shape[1]]


def frequencies(shape):
    return np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")


def lowpass(distance, cutoff, shape="butterworth", order=2):
    if shape == "ideal":
        return 1.0 * (distance <= cutoff)
    if shape == "gaussian":
        return np.exp(-(distance**2) / (2 * cutoff**2))
    return 1 / (1 + (distance / cutoff) ** (2 * order))


def bandreject(distance, low, high, shape="butterworth", order=2):
    t = (distance**2 - ((low + high) / 2) ** 2) / (distance * (high - low))
    if shape == "ideal":
        return 1.0 - ((low <= distance) & (distance <= high))
    return 1 - np.exp(-(t**2)) if shape == "gaussian" else 1 / (1 + t ** (-2 * order))


def response(psf, f_row, f_col):
    rows, columns = psf.shape
    return sum(
        weight * np.exp(-2j * np.pi * (f_row * (i - rows // 2) + f_col * (j - columns // 2)))
        for (i, j), weight in np.ndenumerate(psf)
    )


def motion(f_row, f_col, length, angle):
    angle = np.radians(angle)
    return np.sinc(length * (f_col * np.cos(angle) - f_row * np.sin(angle)))
