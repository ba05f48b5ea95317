"""Standard errors, bands, tests and the summary of a fit."""

from jaxgam.model.result import Result


class Inferred(Result):
    """Standard errors, bands, tests and the summary of a fit."""
