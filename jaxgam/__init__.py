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
from jaxgam.model.indices import projection_pursuit, smooth_link
from jaxgam.model.local_likelihood import local_likelihood
from jaxgam.model.many import gam_many
from jaxgam.model.saving import load
from jaxgam.model.transformations import ace, avas

__version__ = "0.1.0"

__all__ = [
    "Band",
    "Family",
    "Fit",
    "FitWarning",
    "Status",
    "ace",
    "anova",
    "avas",
    "core",
    "design",
    "families",
    "gam",
    "gam_many",
    "load",
    "local_likelihood",
    "projection_pursuit",
    "smooth_link",
    "smoother",
]
