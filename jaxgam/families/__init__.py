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
from jaxgam.families.matched import ConditionalLogistic
from jaxgam.families.quantile import Quantile
from jaxgam.families.resistant import Robust
from jaxgam.families.two_predictors import GaussianLocationScale, ZeroInflatedPoisson

__all__ = [
    "Beta",
    "Binomial",
    "ConditionalLogistic",
    "Cox",
    "Family",
    "Gamma",
    "Gaussian",
    "GaussianLocationScale",
    "InverseGaussian",
    "Link",
    "Multinomial",
    "NegativeBinomial",
    "Ordinal",
    "Poisson",
    "Quantile",
    "QuasiBinomial",
    "QuasiPoisson",
    "Robust",
    "StudentT",
    "Tweedie",
    "ZeroInflatedPoisson",
]
