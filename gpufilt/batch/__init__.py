"""Pipelines, streams, folder runs and Dask."""

from gpufilt.batch.folders import process_files
from gpufilt.batch.pipeline import Pipeline

__all__ = ["Pipeline", "process_files"]
