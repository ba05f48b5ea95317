"""The plots of a fit."""

from jaxgam.model.inferred import Inferred


class Plotted(Inferred):
    """The plots of a fit."""
