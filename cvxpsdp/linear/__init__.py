"""Unknowns as one vector, linear maps on it, and the systems that they make."""
