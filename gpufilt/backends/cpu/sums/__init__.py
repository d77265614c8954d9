"""Window sums on the CPU."""
