"""Generalized additive models by backfitting and local scoring, in JAX."""

from jaxgam import core, families
from jaxgam.errors import FitWarning
from jaxgam.extensions.indices import projection_pursuit, smooth_link
from jaxgam.extensions.local_likelihood import local_likelihood
from jaxgam.extensions.transformations import ace, avas
from jaxgam.families.base import Family
from jaxgam.fit import Fit, anova, load
from jaxgam.fitting.state import Status
from jaxgam.formula.local_smooths import smoother
from jaxgam.gam import design, gam, gam_many
from jaxgam.results.band import Band
from jaxgam.runtime import keys as _keys

__version__ = "0.1.0"

_keys.note_modules()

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
