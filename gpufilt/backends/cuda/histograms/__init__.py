"""Histograms, look-ups and equalization on the GPU."""
