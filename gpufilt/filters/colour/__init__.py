"""Colour spaces, and grey from colour."""
