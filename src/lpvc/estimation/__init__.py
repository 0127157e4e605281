"""Say what to fit as a `Problem`, and `solve` it."""
