"""Results that only some families have."""

from jaxgam.model.inferred import Inferred


class Special(Inferred):
    """Results that only some families have."""
