"""Graphical models of numeric columns."""
