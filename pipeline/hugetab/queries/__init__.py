"""What is asked of a fitted model: tests, probabilities, predictions, scores and synthetic rows."""
