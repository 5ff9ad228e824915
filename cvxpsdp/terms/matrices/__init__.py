"""Functions of eigenvalues and of singular values, one a file."""
