"""Noise models."""

__all__: list[str] = []
