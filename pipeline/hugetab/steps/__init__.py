"""The steps of an analysis: a module for each, which ends in its record, `STEP`.

These modules load nothing heavy until a step runs, so that an analysis file is checked at once.
"""
