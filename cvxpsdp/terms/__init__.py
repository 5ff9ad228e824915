"""The terms of a model. Only this package knows one kind from another."""
