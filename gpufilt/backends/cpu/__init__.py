"""The primitives as kernels of explicit SIMD code, spread over our own threads."""
