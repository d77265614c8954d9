"""Smoothing, convolution, edges and sharpening."""
