"""The primitives as launches of the kernels in ``gpufilt.kernels``, through CuPy."""
