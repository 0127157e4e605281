"""Matrices from covariances: selections, Hankel assembly, Ho-Kalman and the innovation form."""
