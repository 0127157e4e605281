"""`identify` from end to end: screening the samples, the search, the last refinement and the verdict."""
