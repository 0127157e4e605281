"""Records in; model files and exports out."""
