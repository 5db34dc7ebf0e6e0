"""Tests and probabilities from fitted models."""
