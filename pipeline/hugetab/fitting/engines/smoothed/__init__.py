"""The engines of `smooth: auto`, which never need an information matrix."""
