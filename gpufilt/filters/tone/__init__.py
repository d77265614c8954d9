"""Point operations and histograms."""

__all__: list[str] = []
