"""Comparing and averaging patches on the CPU."""
