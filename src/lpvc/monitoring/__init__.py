"""A model in use: judging it on new records, and noticing and following changes of the plant."""
