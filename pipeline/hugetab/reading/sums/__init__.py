"""Which levels of a table are sums of other levels: what the arithmetic proves, and what is only likely."""
