"""Fourier and cosine transforms on the GPU."""
