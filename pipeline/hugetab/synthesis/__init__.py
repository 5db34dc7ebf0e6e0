"""Synthetic rows, and the evidence by which they are judged."""
