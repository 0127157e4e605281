"""Typed glue over the C core. Shapes are checked here; what they mean is checked above."""

from lpvc._kernels._step import *  # noqa: F403
