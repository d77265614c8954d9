"""Measuring noise and quality, and choosing a filter."""

__all__: list[str] = []
