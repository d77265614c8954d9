"""Straight-line programs over pixels, written once and emitted for either backend."""
