"""Telling which noise an image has, choosing the steps that remove it, and showing both."""
