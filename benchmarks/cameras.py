"""Simulated cameras: a sensor's noise, demosaicking, colour and tone, and JPEG."""

import io
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from PIL import Image
from scipy import ndimage

Photograph: TypeAlias = np.ndarray[Any, Any]

_WHITE_BALANCE = np.array([2.0, 1.0, 1.6])
_SENSOR_TO_RGB = np.array([[1.6, -0.45, -0.15], [-0.2, 1.45, -0.25], [0.0, -0.5, 1.5]])
_TENT = np.outer([1, 2, 1], [1, 2, 1]) / 4
_CROSS = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4


class Camera(NamedTuple):
    name: str
    electrons: float
    """At white."""
    read_noise: float
    quality: int | None = None
    """Of its JPEG; None for none."""
    is_bilinear: bool = False
    """Otherwise red and blue are interpolated as their differences from green."""
    colour_blur: float = 0
    sharpening: float = 0
    coring: float = 0
    """Fine detail of brightness that is fainter than this is smoothed, as noise reduction does."""

    def pair(self, scene: Photograph, seed: int = 0) -> tuple[Photograph, Photograph]:
        """One exposure of an RGB uint8 scene, and the same without noise."""
        light = (scene / 255) ** 2.2 @ np.linalg.inv(_SENSOR_TO_RGB).T / _WHITE_BALANCE
        light = ndimage.gaussian_filter(light, (0.6, 0.6, 0)) * self.electrons
        rng = np.random.default_rng(seed)
        noisy = self._developed(rng.normal(rng.poisson(light), self.read_noise))
        if self.quality is not None:
            file = io.BytesIO()
            Image.fromarray(noisy).save(file, "JPEG", quality=self.quality)
            noisy = np.array(Image.open(file))
        return noisy, self._developed(light)

    def _developed(self, counts: Photograph) -> Photograph:
        colours = np.indices(counts.shape[:2]) % 2
        sites = colours.sum(axis=0)[..., None] == np.arange(3)
        raw = counts / self.electrons * _WHITE_BALANCE
        green = ndimage.convolve(raw[..., 1] * sites[..., 1], _CROSS, mode="mirror")
        base = 0 if self.is_bilinear else green
        red, blue = (
            base + ndimage.convolve((raw[..., at] - base) * sites[..., at], _TENT, mode="mirror")
            for at in (0, 2)
        )
        linear = (np.dstack([red, green, blue]) @ _SENSOR_TO_RGB.T).clip(0, 1)
        toned = 255 * np.where(linear < 0.0031, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)
        grey = toned @ np.array([[0.3], [0.59], [0.11]])
        colour = ndimage.gaussian_filter(toned - grey, (self.colour_blur, self.colour_blur, 0))
        detail = grey - ndimage.gaussian_filter(grey, (1.2, 1.2, 0))
        activity = ndimage.gaussian_filter(detail**2, (1.5, 1.5, 0)) + 1e-9
        grey += detail * (self.sharpening - 0.8 * self.coring**2 / (self.coring**2 + activity))
        return np.rint(grey + colour).clip(0, 255).astype(np.uint8)


CAMERAS = (
    Camera("Raw, developed, moderate", 2000, 3),
    Camera("Raw, bilinear, very noisy", 150, 1.5, is_bilinear=True),
    Camera("JPEG 95, smoothed colour, sharpened", 700, 2, 95, colour_blur=1.5, sharpening=0.6),
    Camera("JPEG 80, noisy", 300, 2, 80),
    Camera("JPEG 98, noise reduced", 900, 2, 98, colour_blur=2, sharpening=0.1, coring=6),
)
