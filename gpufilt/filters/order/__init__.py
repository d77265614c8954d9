"""Order statistics and morphology."""

__all__: list[str] = []
