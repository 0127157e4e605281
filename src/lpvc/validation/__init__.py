"""Judging signals and models: scores, assumption tests, residual tests and plots."""
