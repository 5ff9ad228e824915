"""Functions of each entry, one a file."""
