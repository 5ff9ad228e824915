"""Larger models: linear maps, terms, linear steps, and their certificate."""
