"""What follows from a maximum: errors, tests, probabilities, residuals and the boundary."""
