"""Comparing and averaging patches on the GPU."""
