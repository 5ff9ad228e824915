"""The infimum of a larger model whose variables can grow at no cost, and whether it is attained."""
