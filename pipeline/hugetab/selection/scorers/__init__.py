"""The ways of scoring candidates, each a stage for `selection.loop` to run."""
