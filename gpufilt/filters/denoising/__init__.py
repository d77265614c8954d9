"""Measuring noise, and the filters that need no more than its strength."""
