"""The refusal of a model by the built-in solvers."""


class UnsupportedModelError(ValueError):
    """The model is not one that the built-in solvers take. The message is one sentence on why."""


class UnsupportedValueError(UnsupportedModelError):
    """A refusal that rests on the values of constants, and so may lift when a Parameter changes."""
