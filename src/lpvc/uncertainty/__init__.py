"""How well the data determine a model: the covariance of its parameters, bands and samples."""
