"""The sampled engine, for a model that no junction tree holds. Start from `rounds.py`."""
