"""The risk that a released record is recognised."""
