"""Fitting to known margins: calibrated weights, updated fits and synthetic populations."""
