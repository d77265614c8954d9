"""The median, and any other rank of a window."""

__all__: list[str] = []
