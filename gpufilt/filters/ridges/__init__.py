"""Gaussian derivatives, and the filters of lines and textures that stand on them."""
