"""Fitting one model to one table. `fit.py` is the way in."""
