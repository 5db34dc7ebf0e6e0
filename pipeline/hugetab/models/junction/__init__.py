"""Junction trees, and exact sums over them."""
