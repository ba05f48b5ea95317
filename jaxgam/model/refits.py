"""Batches of refits of one model."""

from jaxgam.model.inferred import Inferred


class Refitted(Inferred):
    """Batches of refits of one model."""
