"""Estimating noise and removing it."""

__all__: list[str] = []
