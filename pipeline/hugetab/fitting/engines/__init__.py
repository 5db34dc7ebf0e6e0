"""The ways to reach the maximum, and the choice among them."""
