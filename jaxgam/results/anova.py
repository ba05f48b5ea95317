"""The analysis of deviance: the valid test, if there is one, between two nested fits."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from jaxgam.bases.random import ByLevel
from jaxgam.errors import held_warnings, warn
from jaxgam.families.serial import Autoregressive
from jaxgam.formula.study import Study
from jaxgam.inference.covariance import tests_df
from jaxgam.linalg import dense
from jaxgam.results import nesting
from jaxgam.results.analysis import Analysis

# A parametric term whose df the smooths' lams have moved by more than this share has no valid
# deviance test.
MOST_DF_DRIFT = 0.25
LEAST_DF = 1e-6


class Step(NamedTuple):
    """From the smaller fit to the larger."""

    df: float
    change: float  # the fall in the deviance, or the test's statistic on that scale
    p_value: float


class NoValidTest(Exception):
    """Its message is the reason."""


def anova_table(fits: Sequence[Analysis]) -> pd.DataFrame:
    _check_comparable([fit.study for fit in fits])
    largest = min(fits, key=_residual_df)
    steps = [_step(before, after, largest) for before, after in pairwise(fits)]
    df, change, p_value = np.transpose([Step(np.nan, np.nan, np.nan), *steps])
    columns = {
        "df_residual": [_residual_df(fit) for fit in fits],
        "deviance": [fit.solution.deviance for fit in fits],
        "df": df,
        "change": change,
        "p_value": p_value,
    }
    return pd.DataFrame(columns, index=list(map(_name, fits)))


def _check_comparable(studies: Sequence[Study]) -> None:
    first = studies[0]
    if first.family.refreshes:
        raise ValueError(
            "Robust and quantile losses do not compare between fits. Use the larger fit's "
            "p_values, or its test(labels)."
        )
    for study in studies[1:]:
        if not all(map(np.array_equal, study.rows[1:], first.rows[1:])):
            raise ValueError("The fits must have the same response, rows and weights.")
        if study.family.describe() != first.family.describe():
            raise ValueError("The fits must have the same family and link.")


def _name(fit: Analysis) -> str:
    return "; ".join(fit.study.formulas)


def _residual_df(fit: Analysis) -> float:
    return fit.df_residual - fit.solution.theta.size * fit.study.family.serial


def comparable_loss(fit: Analysis) -> float:
    """The deviance, or −2 × the log-likelihood where the family's parameters would move that."""
    family = fit.study.family
    return -2 * fit.loglik if family.params and not family.serial else fit.solution.deviance


def _plain_step(before: Analysis, after: Analysis) -> Step:
    """The differences between two fits, with no test."""
    change = comparable_loss(before) - comparable_loss(after)
    return Step(_residual_df(before) - _residual_df(after), change, np.nan)


def _step(before: Analysis, after: Analysis, largest: Analysis) -> Step:
    """The larger fit may come first, and the signs are then reversed."""
    grows = nesting.lies_within(before.study, after.study)
    shrinks = nesting.lies_within(after.study, before.study)
    if grows and shrinks:
        grows = _complexity(before, after) <= _complexity(after, before)
    try:
        if not (grows or shrinks):
            raise NoValidTest("neither model lies within the other. Compare their aic instead")
        if grows:
            return _test(before, after, largest)
        df, change, p_value = _test(after, before, largest)
        return Step(-df, -change, p_value)
    except NoValidTest as reason:
        warn(f"There is no valid test between {_name(before)!r} and {_name(after)!r}: {reason}.")
        return _plain_step(before, after)


def _complexity(fit: Analysis, other: Analysis) -> tuple[int, bool, float]:
    """Orders two fits of the same variables, each of which nearly lies within the other."""
    has_more_terms = bool(nesting.lacking(fit.study, other.study))
    return fit.solution.theta.size, has_more_terms, -_residual_df(fit)


def _test(small: Analysis, large: Analysis, largest: Analysis) -> Step:
    study = nesting.encompassing(small.study, large.study, small.solution.lam)
    lines, curves = nesting.restriction(small.study, study)
    if _errors(small.study) != _errors(large.study):
        if len(lines) or curves or study is not large.study:
            raise NoValidTest("they differ both in ar1() and in their terms. Change one at a time")
        return _correlation_test(small, large)
    plain = _plain_step(small, large)
    is_grouped = any(map(_has_dependent_rows, (small.study, large.study)))
    if not (is_grouped or small.study.model.chosen.any() or large.study.model.chosen.any()):
        return _deviance_test(plain, large, largest)
    if not (len(lines) or curves):
        if not is_grouped and _differ_in_given_smoothness(small.study, large.study):
            return _deviance_test(plain, large, largest)
        raise NoValidTest(
            "they have the same terms, and differ at most in how those are smoothed. Compare "
            "their aic instead"
        )
    adds_only_lines = not (is_grouped or curves) and study is large.study
    if adds_only_lines and abs(plain.df - len(lines)) < MOST_DF_DRIFT * len(lines):
        return _deviance_test(plain, large, largest)
    if not all(study.model.terms[j].basis.linear for j in curves):
        raise NoValidTest("a nonlinear smoother has no null distribution. Use the bootstrap")
    return _terms_test(small.study, large if study is large.study else _refit(large, study))


def _has_dependent_rows(study: Study) -> bool:
    return study.family.serial or any(isinstance(term.basis, ByLevel) for term in study.model.terms)


def _differ_in_given_smoothness(first: Study, second: Study) -> bool:
    """Whether the data choose the same lams in both, and some given lam or df differs."""
    given, other = (np.append(study.model.lam, study.model.targets) for study in (first, second))
    same_chosen = np.array_equal(first.model.chosen, second.model.chosen)
    return same_chosen and not np.array_equal(given, other, equal_nan=True)


def _errors(study: Study) -> tuple[tuple[str, ...], float | None] | None:
    """The variables of ``ar1``, and its correlation if that was given."""
    family = study.family
    if not isinstance(family, Autoregressive):
        return None
    return family.keys, None if family.params else float(family.constants["given"])


def _refit(fit: Analysis, study: Study, method: str | None = None) -> Analysis:
    """Another study with a fit's options, on the knots that it has."""
    terms = tuple(replace(term, growable=False) for term in study.model.terms)
    study = replace(study, model=replace(study.model, terms=terms))
    with held_warnings():  # the user's own fits have issued theirs
        refit = Analysis.of(study, replace(fit.options, method=method or fit.options.method))
    if not refit.converged:
        raise NoValidTest("the fit that the test needs did not converge")
    return refit


def _deviance_test(plain: Step, large: Analysis, largest: Analysis) -> Step:
    """The scale is the largest fit's, unless that has random terms which these two lack."""
    if plain.df < LEAST_DF:
        raise NoValidTest("neither has more degrees of freedom than the other")
    source = large if _has_dependent_rows(largest.study) else largest
    df = tests_df(source.study.family, source.posterior.design, source.study.model.n_predictors)
    p_value = scipy.stats.f.sf(plain.change / plain.df / source.scale, plain.df, df)
    return plain._replace(p_value=p_value)


def _terms_test(small: Study, large: Analysis) -> Step:
    """The larger fit's test of what the smaller lacks, at the larger fit's variances."""
    posterior = large.posterior
    covariance_model = replace(large.study, model=posterior.model)
    lines, curves = nesting.restriction(small, covariance_model)
    combinations = np.pad(lines, ((0, 0), (0, large.solution.theta.size)))
    test = large.hypotheses().of_hypothesis(combinations, curves)
    return Step(test.df, test.statistic * posterior.scale, test.p_value)


def _correlation_test(small: Analysis, large: Analysis) -> Step:
    """The restricted likelihood ratio for an estimated ρ, with both fits on the same knots."""
    null_errors, errors = _errors(small.study), _errors(large.study)
    if errors is None or errors[1] is not None or (null_errors and null_errors[0] != errors[0]):
        raise NoValidTest("one fit must estimate rho, and the other have none or fix it")
    full = large if large.options.method == "reml" else _refit(large, large.study, "reml")
    null = _refit(full, replace(full.study, family=small.study.family))
    statistic = max(_restricted_deviance(null) - _restricted_deviance(full), 0)
    p_value = scipy.stats.chi2.sf(statistic, 1)
    if null_errors is None and not full.study.family.signed and statistic:  # type: ignore[attr-defined]
        p_value /= 2  # 0 is then the end of ρ's range
    return Step(1.0, statistic, p_value)


def _restricted_deviance(fit: Analysis) -> float:
    """−2 × a Gaussian fit's restricted log-likelihood, less what depends only on its columns."""
    posterior, model = fit.posterior, fit.study.model
    penalty = np.concatenate([posterior.penalty(j) for j in range(len(model.terms))])
    spare = fit.n_rows - np.sum(model.free & (penalty == 0))
    design, size = posterior.layout.design, len(posterior.design.gram)
    diagonal = (posterior.lam @ design.penalty)[:size] + ~design.free[:size]
    pivots = np.diagonal(dense.cholesky(posterior.design.gram, diagonal))
    if posterior.own:
        pivots = np.append(pivots, posterior.own.lower[0])
    log_ratio = 2 * np.log(pivots).sum() - np.log(penalty[penalty > 0]).sum()
    return float(spare * np.log(fit.solution.deviance + penalty @ fit.solution.coef**2) + log_ratio)
