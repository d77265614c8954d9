"""Ranks of large windows and long lines on the GPU."""
