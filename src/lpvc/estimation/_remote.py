def is_remote(data): return False
