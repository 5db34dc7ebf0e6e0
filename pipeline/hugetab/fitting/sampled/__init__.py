"""The sampled engine: fit the occupied cells and some drawn empty ones, and check the fit on fresh draws."""
