"""What the solvers of larger models share, and the conic ones among them."""
