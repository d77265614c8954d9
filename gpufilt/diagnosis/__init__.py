"""Telling which noise an image has, choosing the steps that remove it, and showing both."""

from gpufilt.diagnosis.choosing import denoise, diagnose

__all__ = ["denoise", "diagnose"]
