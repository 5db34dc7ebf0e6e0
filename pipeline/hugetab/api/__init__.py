"""The public functions. `verbs.py` is written from the records of the steps, by `make reference`."""
