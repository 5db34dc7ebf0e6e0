"""Paired category collapsing (Jackson, Gray and Fienberg)."""
