"""What differs between years, regions or other groups."""
