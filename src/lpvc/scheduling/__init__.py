"""What turns p, or x, u and y, into scheduling functions: the interface and its four kinds."""
