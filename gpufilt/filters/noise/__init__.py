"""Noise models."""

from gpufilt.filters.noise.impulses import add_impulse_noise
from gpufilt.filters.noise.models import (
    add_film_grain,
    add_noise,
    add_periodic_noise,
    add_sensor_noise,
    multiply_noise,
)

__all__ = [
    "add_film_grain",
    "add_impulse_noise",
    "add_noise",
    "add_periodic_noise",
    "add_sensor_noise",
    "multiply_noise",
]
