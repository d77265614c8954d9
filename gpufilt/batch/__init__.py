"""Pipelines, streams, folder runs and Dask."""
