"""Families by name."""

import re
from collections.abc import Callable
from typing import Any, TypeAlias

from jaxgam.errors import misspelt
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


class CoxPh(cox.Cox):
    """What the name ``"cox.ph"`` gives, until the formula shows how its events are marked."""


# mgcv's names and R's, with how ours differs if it does.
_FROM_R: dict[str, tuple[str, str]] = {
    "Gamma": ("gamma", ""),
    "inverse.gaussian": ("inverse_gaussian", ""),
    "nb": ("negative_binomial", ""),
    "tw": ("tweedie", ""),
    "betar": ("beta", ""),
    "multinom": ("multinomial", ""),
    "scat": ("student_t", "Its degrees of freedom have another lower limit."),
    "ocat": ("ordinal", "It estimates every threshold, and has no intercept."),
    "gaulss": ("gaussian_location_scale", "Its second predictor is the log of the sd itself."),
}
_NEAREST = {
    "ziP": "'zero_inflated_poisson', a mixture where mgcv's is a hurdle",
    "ziplss": "'zero_inflated_poisson', a mixture where mgcv's is a hurdle",
    "negbin": "jg.families.NegativeBinomial(theta)",
    "Tweedie": "jg.families.Tweedie(power)",
    "quasi": "'quasipoisson', 'quasibinomial' or 'tweedie'",
    **dict.fromkeys(
        ("gevlss", "gumbls", "gammals", "twlss", "shash", "mvn", "cnorm"),
        "that likelihood, written as jg.Family(loglik)",
    ),
}
# Other packages' names, which are too unlike ours to be taken for misspellings.
_ELSEWHERE = {
    name: remedy
    for remedy, names in {
        "'gaussian'": "normal NO",
        "'binomial'": "bernoulli logistic logit binary BI",
        "'binomial(link=probit)'": "probit",
        "'negative_binomial'": "nbinom nbinom2 negbinomial NBI",
        "'student_t'": "t student t_family TF",
        "'ordinal'": "cumulative polr",
        "'multinomial'": "categorical",
        "'cox'": "coxph",
        "'conditional_logistic'": "clogit",
        "'zero_inflated_poisson'": "zip ZIP",
        "'gaussian', with log(y) as the response": "lognormal LOGNO",
        "jg.families.Quantile(0.5)": "quantile asym_laplace elf",
    }.items()
    for name in names.split()
}
_AS_IN_R = re.compile(r"""([\w.]+)\s*(?:\(\s*(?:(?:link\s*=\s*)?["']?(\w+)["']?)?\s*\))?""")


def _named(text: str) -> Family:
    """From a name, which may have a link as in R: ``"Gamma(link=log)"``."""
    match = _AS_IN_R.fullmatch(text)
    name, link = match.groups() if match else (text, None)
    if (stem := text.partition("(")[0]) in _NEAREST:
        raise ValueError(f"mgcv's family {stem!r} is not offered. The nearest is {_NEAREST[stem]}.")
    name = _FROM_R[name][0] if name in _FROM_R else name
    if name not in BY_NAME and name != "cox.ph":
        raise ValueError(f"Unknown family {name!r}. {_remedy(name)}")
    kind: Any = BY_NAME.get(name, CoxPh)
    if link and not issubclass(kind, exponential.Linked):
        raise ValueError(f"The {name} family takes no link, as {text!r} gives it.")
    return kind(link=link) if link else kind()


def _remedy(name: str) -> str:
    stem = name.partition("(")[0].strip()
    if stem in _ELSEWHERE:
        return f"Write family={_ELSEWHERE[stem]}."
    if stem != name and (ours := _FROM_R.get(stem, (stem, ""))[0]) in BY_NAME:
        return f"A name takes only a link. Pass jg.families.{BY_NAME[ours].__name__}(...) instead."
    if close := misspelt(name, [*BY_NAME, *_FROM_R, "cox.ph"]):
        return f"Did you mean {close!r}?"
    return f"The choices are {', '.join(BY_NAME)}. Write any other as jg.Family(loglik)."


def notes_on(family: Any) -> tuple[str, ...]:
    """How a family that was given by mgcv's name differs from mgcv's."""
    name = family.partition("(")[0].strip() if isinstance(family, str) else ""
    ours, difference = _FROM_R.get(name, ("", ""))
    return (f"The family {name!r} is fitted as {ours!r}. {difference}",) if difference else ()


def as_family(family: Any) -> Family:
    """A `Family` from a name, a log-likelihood, a family's class, or itself."""
    if isinstance(family, Family):
        return family
    if isinstance(family, str):
        return _named(family)
    if isinstance(family, type) and issubclass(family, Family):
        return family()  # type: ignore[call-arg]
    if not callable(family):
        raise TypeError(
            f"family must be a name, a Family or a function loglik(y, eta), not {family!r}."
        )
    return Family(family)
