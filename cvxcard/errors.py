"""The one error that cvxcard raises for a mistake."""


class ModelError(ValueError):
    """A mistake in a model, its data or an option. The message names the cause and the fix."""
