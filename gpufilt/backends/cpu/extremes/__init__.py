"""The minimum and maximum on the CPU."""
