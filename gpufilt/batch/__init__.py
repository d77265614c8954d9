"""Pipelines, streams, folder runs and Dask."""

__all__: list[str] = []
