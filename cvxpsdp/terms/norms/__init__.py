"""Functions of vectors, one a file."""
