"""Finding which noise an image has, and the pipeline that removes it."""

__all__: list[str] = []
