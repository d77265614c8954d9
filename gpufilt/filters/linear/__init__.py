"""Smoothing, convolution, edges and sharpening."""

__all__: list[str] = []
