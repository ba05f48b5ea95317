"""Saving a fit."""

from jaxgam.model.inferred import Inferred


class Saved(Inferred):
    """Saving a fit."""
