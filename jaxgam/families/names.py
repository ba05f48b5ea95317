"""Families by name."""

from collections.abc import Callable
from typing import Any, TypeAlias

from jaxgam.errors import check_choice
from jaxgam.families import categorical, cox, dispersed, exponential, matched, two_predictors
from jaxgam.families.base import Family

FamilyLike: TypeAlias = str | Family | type[Family] | Callable[..., Any]

BY_NAME: dict[str, type[Family]] = {
    family.name: family
    for family in (
        exponential.Gaussian,
        exponential.Binomial,
        exponential.Poisson,
        exponential.Gamma,
        exponential.InverseGaussian,
        exponential.QuasiPoisson,
        exponential.QuasiBinomial,
        dispersed.NegativeBinomial,
        dispersed.Tweedie,
        dispersed.Beta,
        categorical.Ordinal,
        categorical.Multinomial,
        cox.Cox,
        dispersed.StudentT,
        matched.ConditionalLogistic,
        two_predictors.GaussianLocationScale,
        two_predictors.ZeroInflatedPoisson,
    )
}


def as_family(family: Any) -> Family:
    """A `Family` from a name, a log-likelihood, a family's class, or itself."""
    if isinstance(family, Family):
        return family
    if isinstance(family, str):
        check_choice(family, BY_NAME, "family")
        family = BY_NAME[family]
    if isinstance(family, type) and issubclass(family, Family):
        return family()  # type: ignore[call-arg]
    if not callable(family):
        raise TypeError(
            f"family must be a name, a Family or a function loglik(y, eta), not {family!r}."
        )
    return Family(family)
