"""A `Source` for each kind of file, and for frames."""
