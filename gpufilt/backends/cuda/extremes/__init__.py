"""The minimum and maximum on the GPU."""
