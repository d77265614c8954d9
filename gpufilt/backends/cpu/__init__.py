"""The primitives as Numba kernels of explicit vector code, spread over our own threads."""
