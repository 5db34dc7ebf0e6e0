"""Newton's method (IRWLS), proportional scaling and EM, and where they start."""
