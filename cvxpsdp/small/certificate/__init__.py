"""The certificate of larger models, for all members of a stack at once."""
