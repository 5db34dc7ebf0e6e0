"""Likelihoods, engines and the fitted model."""
