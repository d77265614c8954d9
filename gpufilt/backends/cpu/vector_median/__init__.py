"""The vector median on the CPU."""
