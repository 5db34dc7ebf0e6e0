"""Sparse contingency tables: their domain, their chunks of occupied cells, and their margins."""
