"""Frequency filters and restoration."""

__all__: list[str] = []
