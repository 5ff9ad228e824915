"""The result of a solve, how it prints, and its warnings."""
