"""Generalized additive models by backfitting and local scoring, in JAX."""

from jaxgam import core, families
from jaxgam.errors import FitWarning
from jaxgam.families.base import Family
from jaxgam.fitting.state import Status
from jaxgam.model.fit import Fit
from jaxgam.model.gam import design, gam

__version__ = "0.1.0"

__all__ = ["Family", "Fit", "FitWarning", "Status", "core", "design", "families", "gam"]
