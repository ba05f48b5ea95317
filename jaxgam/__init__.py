"""Generalized additive models by backfitting and local scoring, in JAX."""

from jaxgam import core, families
from jaxgam.errors import FitWarning
from jaxgam.families.base import Family
from jaxgam.fitting.state import Status
from jaxgam.formula.local_smooths import smoother
from jaxgam.inference.band import Band
from jaxgam.model.anova import anova
from jaxgam.model.fit import Fit
from jaxgam.model.gam import design, gam
from jaxgam.model.many import gam_many

__version__ = "0.1.0"

__all__ = [
    "Band",
    "Family",
    "Fit",
    "FitWarning",
    "Status",
    "anova",
    "core",
    "design",
    "families",
    "gam",
    "gam_many",
    "smoother",
]
