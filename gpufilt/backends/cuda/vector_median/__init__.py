"""The vector median on the GPU."""
