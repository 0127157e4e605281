"""Gain-scheduled controllers and observers, from a fit or a model."""
