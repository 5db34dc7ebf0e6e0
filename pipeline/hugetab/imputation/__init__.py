"""Filling the gaps in rows."""
