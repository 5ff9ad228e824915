"""A larger model as data, and its reductions."""
