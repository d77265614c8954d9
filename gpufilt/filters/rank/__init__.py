"""Medians of every kind, and other order statistics of a window."""
