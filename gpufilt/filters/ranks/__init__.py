"""The median, and any other rank of a window."""
