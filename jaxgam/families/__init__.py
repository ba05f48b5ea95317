"""The built-in families, for when a name is not enough: ``Binomial(link="probit")``."""

from jaxgam.families.base import Family
from jaxgam.families.dispersed import Beta, NegativeBinomial, StudentT, Tweedie
from jaxgam.families.exponential import (
    Binomial,
    Gamma,
    Gaussian,
    InverseGaussian,
    Poisson,
    QuasiBinomial,
    QuasiPoisson,
)
from jaxgam.families.links import Link

__all__ = [
    "Beta",
    "Binomial",
    "Family",
    "Gamma",
    "Gaussian",
    "InverseGaussian",
    "Link",
    "NegativeBinomial",
    "Poisson",
    "QuasiBinomial",
    "QuasiPoisson",
    "StudentT",
    "Tweedie",
]
