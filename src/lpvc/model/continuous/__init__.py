"""Models in continuous time, and the ways to and from discrete time."""
