"""Ordered map-reduce over chunks, on threads or on Dask."""
