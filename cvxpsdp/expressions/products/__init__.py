"""Expressions that are sums of matrix products, which are kept as their factors."""
