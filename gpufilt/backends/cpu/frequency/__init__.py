"""Fourier and cosine transforms on the CPU."""
