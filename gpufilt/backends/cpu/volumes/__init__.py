"""Transforms of volumes on the CPU."""
