"""Whether a model is stable: in the mean square, at its vertices, and with a proof."""
