"""Judging signals and models: scores, tests of signals and residuals, and the findings that they give."""
