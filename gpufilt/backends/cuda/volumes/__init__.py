"""Transforms of volumes on the GPU."""
