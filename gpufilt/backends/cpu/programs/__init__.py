"""Pixel programs, their reductions and window programs on the CPU."""
