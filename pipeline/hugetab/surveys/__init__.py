"""Variances and tests under a survey's design."""
