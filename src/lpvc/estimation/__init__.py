"""Models from data: the covariance method, the subspace method, the refinement and the front door."""
