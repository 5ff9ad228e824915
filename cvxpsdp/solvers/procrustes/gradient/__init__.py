"""The paper's gradient methods."""
