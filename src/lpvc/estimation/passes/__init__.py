"""The sums over local or Dask records: errors, normal equations, moments and growth."""
