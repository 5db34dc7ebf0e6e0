"""Simulating the posterior of a fit's parameters."""
