"""Measures of how close images are to a reference."""
