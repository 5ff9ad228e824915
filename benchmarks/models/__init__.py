"""Data and models that several benchmarks share."""
