"""What cvxcard raises and warns."""


class ModelError(ValueError):
    """A mistake in a model, its data or an option. The message names the cause and the fix."""
