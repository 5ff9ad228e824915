"""AN-ADMM for larger models."""
