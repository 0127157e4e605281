"""Faults of a log: the samples to leave out, and the repairs that are worth a trial."""
