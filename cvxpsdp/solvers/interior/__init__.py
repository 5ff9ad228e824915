"""AN-IPM: an interior-point method for one conic program, or for a stack of them."""
