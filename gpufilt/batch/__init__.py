"""Pipelines, streams, folder runs and Dask."""

from gpufilt.batch.pipeline import Pipeline

__all__ = ["Pipeline"]
