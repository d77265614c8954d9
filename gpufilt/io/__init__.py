"""Reading and writing image files."""

__all__: list[str] = []
