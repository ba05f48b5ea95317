"""The built-in families, for when a name is not enough: ``Binomial(link="probit")``."""

from jaxgam.families.base import Family
from jaxgam.families.categorical import Multinomial, Ordinal
from jaxgam.families.cox import Cox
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
    "Cox",
    "Family",
    "Gamma",
    "Gaussian",
    "InverseGaussian",
    "Link",
    "Multinomial",
    "NegativeBinomial",
    "Ordinal",
    "Poisson",
    "QuasiBinomial",
    "QuasiPoisson",
    "StudentT",
    "Tweedie",
]
