"""AN-ADMM for the pure problem, alone and in stacks."""
