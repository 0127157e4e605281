"""Typed glue over the C core. Shapes are checked here; what they mean is checked above."""
