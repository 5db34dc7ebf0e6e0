"""Drawing cells from a model: exactly along a junction tree, or by annealed chains. Start from `annealing.py`."""
