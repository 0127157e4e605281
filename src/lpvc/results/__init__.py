"""A Fit, its summary and its uncertainty."""
