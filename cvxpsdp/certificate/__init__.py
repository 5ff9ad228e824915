"""Judging a point of a larger model: its gap and its violation."""
