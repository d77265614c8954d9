"""Window sums on the GPU."""
