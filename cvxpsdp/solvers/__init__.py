"""The algorithms, one a file, and the driver that runs any of them to a certified result."""
