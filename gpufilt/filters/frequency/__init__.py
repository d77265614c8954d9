"""Filtering in the frequency domain, and restoration."""
