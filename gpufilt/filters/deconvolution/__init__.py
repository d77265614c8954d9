"""Undoing a known blur in a picture that is a crop of a larger scene."""
