"""Uneven light and backgrounds."""
